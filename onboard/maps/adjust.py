"""Moves all shots together until their ties meet, held in place by the telemetry, and finds each lens on the way."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from onboard.maps import lens
from onboard.maps.shots import Shot, Sortie
from onboard.maps.sparse import LeastSquares
from onboard.maps.ties import Link
from onboard.motion.geometry import inverse, project
from onboard.pose import Floats

# The eight ways for a homography to change: shift, scale, turn, stretch, shear and tilt.
_CHANGES = np.array(
    [
        [0, 0, 1, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 0, 0, 0],
        [1, 0, 0, 0, 1, 0, 0, 0, 0],
        [0, -1, 0, 1, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, -1, 0, 0, 0, 0],
        [0, 1, 0, 1, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 1, 0],
    ],
    np.float64,
)
# How far the telemetry's guess is trusted. Compasses and heights above home are often wrong for a whole flight.
_POSITION_SIGMA_M = 2.0
_SHAPE_SIGMAS = np.array([0.3, 0.3, 0.02, 0.02, 0.02, 0.02])
_LENS_SIGMAS = np.array([0.1, 0.05, 0.02, 0.01, 0.01])
# In unit coordinates; about a pixel at 640x512. Relief shifts the ties of a link together, so each counts for little.
_TIE_SIGMA = 0.0025
_TIES_WORTH = 0.25
_TOLERANCES = (0.2, 0.06, 0.02, 0.008, 0.004, 0.003)  # A tie further off than this loses its say, a step at a time.
_FALSE_LINK = 0.012


def _slopes(points: Floats) -> Floats:
    """How each change moves each point: (points, 2, 8)."""
    moved = np.einsum("cij,pj->pic", _CHANGES.reshape(-1, 3, 3), np.c_[points, np.ones(len(points))])
    return np.asarray(moved[:, :2] - points[:, :, None] * moved[:, 2:])


def _compare(link: Link, shots: Sequence[Shot]) -> tuple[Floats, Floats, Floats, Floats]:
    """Both ends of the ties in their own ideal coordinates, the misses in the first's, and the way between the two."""
    first = shots[link.first]
    across, there = inverse(first.placed), link.there
    if link.second is not None:
        second = shots[link.second]
        across, there = across @ second.placed, second.sortie.lens.ideal(link.there)
    here = first.sortie.lens.ideal(link.here)
    return here, there, project(across, there) - here, across


def miss(link: Link, shots: Sequence[Shot]) -> float:
    """How far a link's ties typically are from meeting, in unit coordinates."""
    return float(np.median(np.hypot(*_compare(link, shots)[2].T)))


class _Step:
    def __init__(self, shots: Sequence[Shot], sorties: Sequence[Sortie]) -> None:
        self._shots, self._sorties = shots, sorties
        self._system = LeastSquares(len(shots), len(_CHANGES), lens.TERMS * len(sorties))
        self._columns = {id(each): slice(n * lens.TERMS, (n + 1) * lens.TERMS) for n, each in enumerate(sorties)}

    def hold(self) -> None:
        for index, shot in enumerate(self._shots):
            error = np.linalg.inv(shot.guess) @ shot.placed
            off = _CHANGES @ (error / error[2, 2] - np.eye(3)).ravel() / (_CHANGES**2).sum(axis=1)
            position = _POSITION_SIGMA_M / (shot.resolution * shot.sortie.lens.radius) + 0.02
            sigmas = np.r_[position, position, _SHAPE_SIGMAS]
            weights = 1 / sigmas / (1 + (off / sigmas / 3) ** 2) ** 0.25
            self._system.add({index: np.diag(weights)}, None, off * weights)
        weights = np.tile(1 / _LENS_SIGMAS, len(self._sorties))
        off = [each.lens.terms - lens.Lens.of(each.size, each.video.camera).terms for each in self._sorties]
        self._system.add({}, np.diag(weights), np.concatenate(off) * weights)

    def tie(self, link: Link, tolerance: float) -> None:
        here, there, misses, across = _compare(link, self._shots)
        trust = _TIES_WORTH / (1 + (misses**2).sum(axis=1) / tolerance**2) / _TIE_SIGMA**2
        whiten = np.linalg.cholesky((link.firmness + 0.02 * np.eye(2)) * trust[:, None, None]).swapaxes(1, 2)
        shared = np.zeros((len(here), 2, lens.TERMS * len(self._sorties)))
        slopes = {link.first: -_slopes(here + misses)}
        own = self._shots[link.first].sortie
        shared[:, :, self._columns[id(own)]] -= lens.shapes(own.lens.unit(link.here))
        if link.second is not None:
            depth = there @ across[2, :2] + across[2, 2]
            carry = (across[:2, :2] - (here + misses)[:, :, None] * across[2, :2]) / depth[:, None, None]
            slopes[link.second] = carry @ _slopes(there)
            other = self._shots[link.second].sortie
            shared[:, :, self._columns[id(other)]] += carry @ lens.shapes(other.lens.unit(link.there))

        def rows(values: Floats) -> Floats:
            return np.asarray((whiten @ values).reshape(2 * len(here), -1))

        self._system.add(
            {node: rows(each) for node, each in slopes.items()}, rows(shared), rows(misses[..., None])[:, 0]
        )

    def take(self) -> None:
        changes, terms = self._system.solve()
        for shot, change in zip(self._shots, changes, strict=True):
            placed = shot.placed @ (np.eye(3) + (change @ _CHANGES).reshape(3, 3))
            shot.placed = placed / placed[2, 2]
        for sortie in self._sorties:
            sortie.lens = dataclasses.replace(sortie.lens, terms=sortie.lens.terms + terms[self._columns[id(sortie)]])


def adjust(shots: Sequence[Shot], sorties: Sequence[Sortie], links: Sequence[Link], *, near: bool) -> list[Link]:
    """Sets each shot's `placed` and each sortie's lens. Gives the links that proved true."""
    for tolerance in _TOLERANCES[-3:] if near else _TOLERANCES:
        step = _Step(shots, sorties)
        step.hold()
        for link in links:
            step.tie(link, tolerance)
        step.take()
    return [link for link in links if miss(link, shots) < _FALSE_LINK]
