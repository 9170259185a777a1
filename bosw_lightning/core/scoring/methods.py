"""Scores the outputs of one or several methods against the same targets."""

from typing import TYPE_CHECKING, NamedTuple

from bosw_lightning.core.errors import BoswError, log, option
from bosw_lightning.core.io.options import OpenQuestion
from bosw_lightning.core.io.read import require_same_dimension
from bosw_lightning.core.io.shape import Shape
from bosw_lightning.core.progress import on_threads_with_progress, progress_bar

from .alignment import NoPose
from .mismatch import frame_mismatch
from .options import ScoreOptions, is_unit_size
from .pairing import Pairing, pair_up, some_of
from .placing import alignment_of, placed, size_of
from .scores import PairScores, score_pair
from .sides import Side

if TYPE_CHECKING:
    from .alignment.search import Alignment

_SHAPES_FOR_FRAMES = 64
_POINTS_FOR_FRAMES = 2048
_LARGE_POINTS = 1_000_000  # such shapes are scored one at a time, each on all cores


class ScoredPair(NamedTuple):
    """``number`` is the target's index."""

    number: int
    name: str
    target: str
    label: str
    scores: PairScores
    alignment: "Alignment | None"


class PairedScoring:
    """``rows`` has each method's pairs, all for the same targets. ``missing`` says why the other targets have none.

    ``lacking`` has each method's own part of those.
    """

    def __init__(
        self, methods: dict[str, Side], targets: Side, options: ScoreOptions, pairing: Pairing | None = None
    ) -> None:
        self.options = options
        self.targets = targets
        self.methods = methods
        self.pairings = {
            name: pairing or pair_up(outputs, targets, options.pair_by) for name, outputs in methods.items()
        }
        self.missing: dict[str, str] = {}
        self.lacking: dict[str, list[str]] = {name: [] for name in methods}
        self._most_points = 0
        self.has_meshes = False

        sizes = [
            self._look_at(index) for index in progress_bar(range(len(targets)), "Reading", shown=len(targets) > 64)
        ]
        self._require_outputs()
        self._note_spare_outputs()
        self.scale = options.scale(is_unit_size(sizes))
        self.indices = [index for index, entry in enumerate(targets.entries) if entry.name not in self.missing]
        rows = {name: self._score(name) for name in methods}
        self._require_outputs()
        self.rows = {name: [row for row in pairs if row.target not in self.missing] for name, pairs in rows.items()}
        self.indices = [index for index in self.indices if targets.entries[index].name not in self.missing]

    def _lacks(self, method: str, index: int, fault: str) -> None:
        self.missing.setdefault(self.targets.entries[index].name, fault)
        self.lacking[method].append(self.targets.entries[index].name)

    def _look_at(self, index: int) -> float:
        """Note what is wrong with a target's outputs. Returns the target's size."""
        target = self.targets.shape(index)
        for method, side in self.methods.items():
            fault = self._fault_of(side, self.pairings[method].outputs.get(index), target, index)
            if fault:
                self._lacks(method, index, fault)
        self._count(target)
        return size_of(target, self.options)

    def _fault_of(self, side: Side, output_index: int | None, target: Shape, index: int) -> str:
        if output_index is None:
            return f"{side.source} has no output for {self.targets.entries[index].name}."
        try:
            output = side.shape(output_index)
        except OpenQuestion:
            raise
        except BoswError as error:
            if len(self.targets) == 1:
                raise
            return str(error)
        require_same_dimension([side.path_of(output_index), self.targets.path_of(index)], output.points, target.points)
        self._count(output)
        return ""

    def _count(self, shape: Shape) -> None:
        self._most_points = max(self._most_points, len(shape.points))
        self.has_meshes |= shape.is_mesh

    def _require_outputs(self) -> None:
        """A failed output is usually a hard case, so a mean without it would flatter its method."""
        count = len(self.targets)
        if self.missing and (not self.options.skip_missing or len(self.missing) == count):
            fix = f"Make them, or add {option('skip_missing')} to score the others."
            if len(self.targets.splits()) > 1:
                fix += f" {option('split')} picks a part of the targets."
            raise BoswError(
                f"{len(self.missing):,} of {count:,} targets have an output that is absent, empty or broken: "
                f"{some_of(list(self.missing))}. {next(iter(self.missing.values()))} {fix}"
            )

    def _note_spare_outputs(self) -> None:
        for method, side in self.methods.items():
            used = set(self.pairings[method].outputs.values())
            spare = [entry.name for index, entry in enumerate(side.entries) if index not in used]
            if spare:
                log.warning(f"{len(spare):,} of {method} have no target, and are not scored: {some_of(spare)}")

    def _shapes(self, method: str, index: int) -> tuple[Shape, Shape]:
        return self.methods[method].shape(self.pairings[method].outputs[index]), self.targets.shape(index)

    def pair(self, method: str, index: int) -> tuple[Shape, Shape]:
        """The output and the target as they were scored."""
        alignment = next(row.alignment for row in self.rows[method] if row.number == index)
        return placed(*self._shapes(method, index), self.options, alignment)

    def _score(self, method: str) -> list[ScoredPair]:
        outputs = self.methods[method].entries
        watched = set(self.indices[:: 1 + len(self.indices) // _SHAPES_FOR_FRAMES])
        glimpses = {}

        def scored(index: int) -> ScoredPair | None:
            entry = self.targets.entries[index]
            output_entry = outputs[self.pairings[method].outputs[index]]
            shapes = self._shapes(method, index)
            try:
                alignment = alignment_of(*shapes, self.options)
            except NoPose as cause:
                fault = f"{self.methods[method].path_of(self.pairings[method].outputs[index])}: {cause}"
                if not self.options.skip_missing or len(self.targets) == 1:
                    others = f" {option('skip_missing')} scores the others." * (len(self.targets) > 1)
                    raise NoPose(f"{fault}{others}") from None
                self._lacks(method, index, fault)
                return None
            output, target = placed(*shapes, self.options, alignment)
            if index in watched and not alignment:
                glimpses[index] = [shape.sampled(_POINTS_FOR_FRAMES, 0).points for shape in (output, target)]
            scores = score_pair(output, target, self.options, self.scale)
            label = entry.label or (output_entry.label if len(self.methods) == 1 else "")
            return ScoredPair(index, output_entry.name, entry.name, label, scores, alignment)

        is_shown = len(self.indices) > 1
        if self._most_points > _LARGE_POINTS:
            rows = list(map(scored, progress_bar(self.indices, "Scoring", shown=is_shown, unit="pair")))
        else:
            rows = on_threads_with_progress(scored, self.indices, "Scoring", shown=is_shown, unit="pair")
        seen_outputs, seen_targets = ([pair[side] for pair in glimpses.values()] for side in (0, 1))
        if glimpses and (mismatch := frame_mismatch(seen_outputs, seen_targets, is_paired=True)):
            log.warning(f"{method} and {self.targets.source} seem to be in different frames: {mismatch}")
        return [row for row in rows if row]
