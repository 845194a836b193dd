"""Regions of interest, and the rate control that turns them and a bit rate into one QP map a frame."""
