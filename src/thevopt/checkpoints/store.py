"""Writing and reading checkpoints on all ranks together."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.checkpoints import files, shards
from thevopt.checkpoints.fingerprint import fingerprint
from thevopt.errors import InputError, InputWarning
from thevopt.parallel.comm import Communicator
from thevopt.problem.options import Options
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

_SHARED = "shared."


class FolderStore:
    """Checkpoints in a folder that all ranks see. Every call is collective."""

    def __init__(self, options: Options, comm: Communicator, note: Callable[[str], None]) -> None:
        """Check the folders, before any time is spent."""
        self._comm = comm
        self._note = note
        self._target = None if options.checkpoint is None else Path(options.checkpoint)
        self._source = None if options.resume is None else Path(options.resume)
        self._method = _method_name(options)
        self._identity: dict[str, Any] = {}
        self.interval = None if self._target is None else options.checkpoint_every
        self._resumed_at: int | None = None
        self._saved_at: int | None = None
        self._saved = self._manifest(self._source)
        self._present = self._manifest(self._target)
        #: Blocks that were chosen to suit a rank count stay as they are, however often it changes.
        self.planned_ranks: int = comm.planned
        if self._saved is not None:
            self.planned_ranks = self._saved.get("planned_ranks", len(self._saved["shards"]))
        elif self._source is not None:
            # A requeued job passes the same options every time, also the first.
            if self._target is None or self._target.resolve() != self._source.resolve():
                raise InputError("holds no checkpoint to resume from", self._source)
            note(f"{self._source} holds no checkpoint yet, so the solve starts from the beginning")
        if self._target is not None:
            with comm.shared_errors():
                if comm.rank == 0:
                    files.new_generation(self._target, 0).rmdir()

    def figures(self) -> dict[str, int | None]:
        """Return the iterations at which this solve began, and at which it last saved."""
        if not self._identity:
            cause = "this problem is solved in one step, so it has no checkpoints"
            warnings.warn(InputWarning(cause), stacklevel=3)
        return {"resumed_at": self._resumed_at, "saved_at": self._saved_at}

    def load(self, tree: Tree) -> State | None:
        sizes, again = tree.sizes, bool(self._identity)
        self._identity = {
            "fingerprint": fingerprint(tree),
            "variables": sizes.variables,
            "constraints": sizes.constraints,
            "blocks": sizes.blocks,
        }
        if again:
            # A model is trying another form of its problem, to which the checkpoint does not apply.
            return None
        self._check_owner(self._saved, self._source, "")
        self._check_owner(self._present, self._target, "; give --checkpoint a folder of its own")
        if self._saved is None or self._source is None:
            return None
        state = self._read(tree, self._source, self._saved)
        self._resumed_at = state.iteration
        ranks = len(self._saved["shards"])
        self._note(
            f"resuming at iteration {state.iteration}, saved by {ranks} rank{'s' * (ranks > 1)}"
        )
        return state

    def save(self, tree: Tree, state: State, iteration: int) -> None:
        """Write a checkpoint. If that fails the solve goes on, and the last one stays."""
        assert self._target is not None
        try:
            self._present = self._write(tree, state, iteration, self._target)
            self._saved_at = iteration
        except InputError as error:
            kept = "; the last checkpoint is kept" if self._present else ""
            warnings.warn(InputWarning(f"no checkpoint was saved: {error}{kept}"), stacklevel=2)
        if self._comm.rank == 0:
            files.remove_stale(self._target, (self._present or {}).get("generation"))

    def _write(self, tree: Tree, state: State, iteration: int, folder: Path) -> dict[str, Any]:
        comm = self._comm
        with comm.shared_errors():
            name = files.new_generation(folder, iteration).name if comm.rank == 0 else ""
        generation = folder / comm.share(name)
        arrays = shards.packed(tree.batches, state.blocks)
        if comm.rank == 0:
            arrays |= {_SHARED + key: np.asarray(value) for key, value in state.shared.items()}
        with comm.shared_errors():
            checksum = files.write_shard(files.shard_path(generation, comm.rank), arrays)
        manifest = {
            "problem": self._identity,
            "method": self._method,
            "planned_ranks": self.planned_ranks,
            "iteration": iteration,
            "generation": generation.name,
            "arrays": list(state.blocks),
            "shards": comm.gather({"checksum": checksum, "extent": shards.extent(tree.batches)}),
        }
        with comm.shared_errors():
            if comm.rank == 0:
                files.write_manifest(folder, manifest)
        return manifest

    def _read(self, tree: Tree, folder: Path, manifest: dict[str, Any]) -> State:
        shared: dict[str, np.ndarray] = {}

        def needed() -> Iterator[shards.Arrays]:
            own = shards.extent(tree.batches)
            for rank, entry in enumerate(manifest["shards"]):
                if shards.overlap(own, entry["extent"]) or rank == self._comm.rank == 0:
                    path = files.shard_path(folder / manifest["generation"], rank)
                    arrays = files.read_shard(path, entry["checksum"])
                    keys = [key for key in arrays if key.startswith(_SHARED)]
                    shared.update({key.removeprefix(_SHARED): arrays[key] for key in keys})
                    yield arrays

        with self._comm.shared_errors():
            try:
                blocks = shards.unpacked(tree.batches, manifest["arrays"], needed())
            except shards.MisfitError:
                cause = f"does not fit these blocks; resume on {len(manifest['shards'])} ranks"
                raise InputError(f"the checkpoint {cause}", folder) from None
        return State(blocks, self._comm.share(shared), manifest["iteration"])

    def _manifest(self, folder: Path | None) -> dict[str, Any] | None:
        with self._comm.shared_errors():
            found = files.read_manifest(folder) if folder and self._comm.rank == 0 else None
        return self._comm.share(found)

    def _check_owner(
        self, manifest: dict[str, Any] | None, folder: Path | None, advice: str
    ) -> None:
        if manifest is None:
            return
        theirs, own = manifest["problem"], self._identity
        if theirs != own:
            sizes = "{variables:,} variables and {constraints:,} constraints in {blocks:,} blocks"
            old, new = sizes.format(**theirs), sizes.format(**own)
            cause = (
                "of the same size but with other data" if old == new else f"with {old}, not {new}"
            )
            raise InputError(f"holds a checkpoint of another problem, {cause}{advice}", folder)
        if manifest["method"] != self._method:
            cause = f"holds a checkpoint of --method {manifest['method']}, not {self._method}"
            raise InputError(cause + advice, folder)


def _method_name(options: Options) -> str:
    """Name what decides the form of the state."""
    master = f" --master {options.master}" if options.master else ""
    return options.method + master + " --momentum" * options.momentum
