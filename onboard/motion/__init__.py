"""Global motion: finding the homography between two frames, and turning it into an exact warp."""

from onboard.motion.estimator import Motion, MotionEstimator
from onboard.motion.geometry import overlap, pose_prior

__all__ = ["Motion", "MotionEstimator", "overlap", "pose_prior"]
