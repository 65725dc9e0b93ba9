"""Posterior: what `ControlSolver.posterior` returns, and version 5 of the .h5 file."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from numbers import Integral
from os import PathLike
from typing import Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base.annotation import unannotated
from madmm_fd.base.types import Record, Unchecked
from madmm_fd.results import h5_file, paraview, parts
from madmm_fd.results.details import MeasureTerm
from madmm_fd.results.entries import FunctionReader, FunctionWriter
from madmm_fd.results.h5_file import Contents
from madmm_fd.results.paths import SUFFIXES, replacing, writable

VERSION = 5
#: A Function for a single control, and a list for a list of them.
Fields: TypeAlias = fd.Function | list[fd.Function]
# So many samples go in a picture or a file, and so many eigenvectors to ParaView.
_SAMPLES, _FOR_PARAVIEW = 3, 6


class PosteriorSource(Protocol):
    """What needs the problem itself."""

    def sample(self, seed: int | None) -> Fields: ...

    def std_of(self, functional: Unchecked) -> float | list[float]: ...


@dataclass
class Setting:
    """What only pictures and files need."""

    #: It is 0 where the prior alone leaves the control open.
    prior_std: Fields
    sensors: np.ndarray | None
    #: For each control, where it acts.
    measures: list[list[MeasureTerm]]
    samples: list[Fields]


@dataclass(repr=False, eq=False)
class Posterior:
    """The Gaussian at a minimiser, whose precision is the Gauss-Newton Hessian.

    It comes from `ControlSolver.posterior` or from `load`. With a list of controls, each Function
    below is a list with one for each.

    Attributes
    ----------
    mean
        The result's control.
    std
        A Function in the control's space: the standard deviation at each node.
    eigenvalues
        An array, largest first: how many times the data's curvature outweighs the prior's, in each
        direction where that is above 0.01. It is infinite where the prior has none.
    eigenvectors
        A list of those directions, as Functions, each of norm 1 in the prior's precision.
    """

    mean: Fields
    std: Fields
    eigenvalues: np.ndarray
    eigenvectors: list[Fields]
    _setting: Setting
    _source: PosteriorSource | None
    _coordinates: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._coordinates = self.mesh.coordinates.dat.data_ro.copy()

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of its Functions."""
        first: fd.Function = parts.listed(self.mean)[0]
        return first.function_space().mesh().unique()

    @unannotated
    def sample(self, seed: int | None = None) -> Fields:
        """A draw, as a new Function. Collective.

        Parameters
        ----------
        seed
            The same integer gives the same draw, on the same number of ranks.
        """
        if seed is not None and (not isinstance(seed, Integral) or seed < 0):
            raise ValueError(f"seed must be None or an integer from 0 up, not {seed!r}")
        return self._live("sample").sample(seed)

    @unannotated
    def std_of(self, functional: ufl.Form) -> float | list[float]:
        """The standard deviation of a functional, linearised at the mean. Collective.

        Parameters
        ----------
        functional
            A form of rank 0 in the problem's own state and controls. Over time it is taken at the
            last step. With experiments, one that has the state gives a list with a number for each.
        """
        return self._live("std_of").std_of(functional)

    def _live(self, name: str) -> PosteriorSource:
        if self._source is None:
            raise ValueError(
                f"{name} needs the problem, which a file does not hold. State it, and pass the "
                "loaded result to ControlSolver.posterior"
            )
        return self._source

    @unannotated
    def save(self, path: str | PathLike[str]) -> None:
        """Writes it to a file, with the prior's standard deviation and a few samples. Collective.

        Parameters
        ----------
        path
            Ends in .h5, for a file that `madmm_fd.load` reads, or in .pvd, for ParaView.
        """
        comm = self.mesh.comm
        target = writable(path, SUFFIXES, "path", comm)
        with mesh_as_it_was(self), replacing(target, comm) as draft:
            if draft.suffix == ".h5":
                h5_file.write(self._contents(), draft)
            else:
                paraview.write(draft, [dict(self._by_name())], None, comm)

    def _by_name(self) -> Iterator[tuple[str, fd.Function]]:
        setting = setting_of(self)
        named = {"mean": self.mean, "std": self.std, "prior_std": setting.prior_std}
        named |= {f"sample_{i}": own for i, own in enumerate(setting.samples)}
        named |= {f"eigenvector_{i}": v for i, v in enumerate(self.eigenvectors[:_FOR_PARAVIEW])}
        for name, fields in named.items():
            for index, function in enumerate(parts.listed(fields)):
                yield name + f"_control_{index}" * isinstance(fields, list), function

    def _contents(self) -> Contents:
        setting, writer = setting_of(self), FunctionWriter(self.mesh, in_series=True)

        def stored(name: str, fields: Fields) -> Record | list[Record | None] | None:
            if isinstance(fields, list):
                return [writer.function(f"{name}_{i}", own) for i, own in enumerate(fields)]
            return writer.function(name, fields)

        record = {
            "mean": stored("mean", self.mean),
            "std": stored("std", self.std),
            "prior_std": stored("prior_std", setting.prior_std),
            "eigenvalues": self.eigenvalues.tolist(),
            "eigenvectors": [stored("eigenvector", own) for own in self.eigenvectors],
            "samples": [stored("sample", own) for own in setting.samples],
            "sensors": None if setting.sensors is None else setting.sensors.tolist(),
            "measures": [[term.as_record() for term in own] for own in setting.measures],
        }
        return Contents(self.mesh, writer.functions, record, VERSION, writer.series)

    def __repr__(self) -> str:
        return f"Posterior({len(self.eigenvalues)} eigenvalues)"


def loaded(contents: Contents) -> Posterior:
    reader, record = FunctionReader(contents), contents.record

    def fields(entry: Unchecked) -> Fields:
        return [*map(reader.function, entry)] if isinstance(entry, list) else reader.function(entry)

    setting = Setting(
        prior_std=fields(record["prior_std"]),
        sensors=None if record["sensors"] is None else np.array(record["sensors"]),
        measures=[[*map(MeasureTerm.from_record, own)] for own in record["measures"]],
        samples=[*map(fields, record["samples"])],
    )
    vectors, values = [*map(fields, record["eigenvectors"])], np.array(record["eigenvalues"])
    return Posterior(fields(record["mean"]), fields(record["std"]), values, vectors, setting, None)


def setting_of(posterior: Posterior) -> Setting:
    """Its samples are drawn at the first call. Collective."""
    setting = posterior._setting
    setting.samples = setting.samples or [posterior.sample(seed) for seed in range(_SAMPLES)]
    return setting


def mesh_as_it_was(posterior: Posterior) -> AbstractContextManager[None]:
    return parts.mesh_at(posterior.mesh, posterior._coordinates)
