"""Gives each mesh's copies of the time, the series and the experiments their values."""

from dataclasses import replace

import firedrake as fd

from madmm_fd.engines.forms.step.rewriting import coarsen
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.statement.clock import Clock
from madmm_fd.statement.values import Values, fill, values_of
from madmm_fd.statement.watch import Live


def spread(clock: Clock, chains: list[Chain], injector: fd.TransferManager) -> None:
    """From the user's own clock."""
    values, finer = clock.values, None
    for chain in reversed(chains):
        copies = chain.step.forms.clocked
        if finer is not None:
            values = {
                key: _coarser(values[key], finer[key], copies[key], injector) for key in values
            }
        own = {copies[key]: in_links for key, in_links in values.items()}
        chain.step.clock = replace(clock, time=copies.get(clock.time), values=own)
        chain.data_changed()
        finer = copies


def _coarser(
    in_links: list[Values], fine: Live, coarse: Live, injector: fd.TransferManager
) -> list[Values]:
    """Links that share their values go on doing so."""
    found: dict[int, Values] = {}
    for values in in_links:
        if id(values) not in found:
            fill(fine, values)
            coarsen(fine, coarse, injector)
            found[id(values)] = values_of(coarse)
    return [found[id(values)] for values in in_links]
