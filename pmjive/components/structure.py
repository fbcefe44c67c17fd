"""Groups of components, the blocks that each loads on, and their labels."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmjive.support.messages import as_label, as_labels, check_choice, check_integer, listing, quote
from pmjive.support.types import Array, BlockName

NOISE_MODELS = ("isotropic", "diagonal", "pooled")

#: The rank of each group, keyed by the sorted positions of the blocks that it loads on.
Ranks = Mapping[tuple[int, ...], int]


@dataclass(frozen=True)
class Group:
    """Components that load on the same blocks, and so are defined up to a common rotation."""

    label: str
    kind: str  # "joint", "partial" or "individual"
    blocks: tuple[int, ...]
    start: int
    rank: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.rank)


@dataclass(frozen=True)
class Structure:
    """Which components exist and where they load.

    Groups of rank 0 are left out. A group comes after every group whose blocks contain its own,
    which the EM's parameter expansion and the starts rely on.
    """

    names: tuple[BlockName, ...]
    groups: tuple[Group, ...]

    @classmethod
    def from_ranks(cls, names: Sequence[BlockName], ranks: Ranks) -> "Structure":
        groups: list[Group] = []
        start = 0
        for blocks in sorted(ranks, key=lambda blocks: (-len(blocks), blocks)):
            if ranks[blocks]:
                kind = {len(names): "joint", 1: "individual"}.get(len(blocks), "partial")
                label = "joint" if kind == "joint" else "+".join(str(names[k]) for k in blocks)
                # A block may itself be called "joint" or "a+b".
                taken = {group.label for group in groups} | {"joint"}
                while kind != "joint" and label in taken:
                    label += f" ({kind})"
                groups.append(Group(label, kind, blocks, start, ranks[blocks]))
                start += ranks[blocks]
        return cls(tuple(names), tuple(groups))

    @classmethod
    def from_arguments(
        cls, names: Sequence[BlockName], joint_rank: Any, individual_ranks: Any, partial_ranks: Any
    ) -> "Structure":
        """Validate the three rank arguments that users give."""
        ranks = {tuple(range(len(names))): check_integer("joint_rank", joint_rank, 0)}
        for k, rank in enumerate(per_block("individual_ranks", individual_ranks, names)):
            ranks[(k,)] = check_integer(f"The individual rank of block {quote(names[k])}", rank, 0)
        if not isinstance(partial_ranks, Mapping | None):
            raise TypeError(
                "partial_ranks must be a dict such as {('a', 'b'): 1}, from the blocks that share "
                f"components to their number; got {partial_ranks!r}."
            )
        for key, rank in (partial_ranks or {}).items():
            blocks = _partial_blocks(key, names)
            if blocks in ranks:
                raise ValueError(f"partial_ranks lists the blocks {key!r} twice; keep one entry.")
            ranks[blocks] = check_integer(f"The partial rank of {key!r}", rank, 0)
        return cls.from_ranks(names, ranks)

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        return {group.blocks: group.rank for group in self.groups}

    @property
    def rank(self) -> int:
        return sum(group.rank for group in self.groups)

    @property
    def joint_rank(self) -> int:
        return sum(group.rank for group in self.groups if group.kind == "joint")

    @property
    def individual_ranks(self) -> dict[BlockName, int]:
        return {name: self.ranks.get((k,), 0) for k, name in enumerate(self.names)}

    @property
    def partial_ranks(self) -> dict[tuple[BlockName, ...], int]:
        return {
            tuple(self.names[k] for k in group.blocks): group.rank
            for group in self.groups
            if group.kind == "partial"
        }

    @property
    def arguments(self) -> dict[str, Any]:
        """The inverse of `from_arguments`."""
        return {
            "joint_rank": self.joint_rank,
            "individual_ranks": self.individual_ranks,
            "partial_ranks": self.partial_ranks,
        }

    @property
    def components(self) -> list[str]:
        return [f"{group.label}_{i + 1}" for group in self.groups for i in range(group.rank)]

    @property
    def component_groups(self) -> list[str]:
        return [group.label for group in self.groups for _ in range(group.rank)]

    @cached_property
    def mask(self) -> Array:
        """Whether each component loads on each block, shape (block, component)."""
        mask = np.zeros((len(self.names), self.rank), dtype=bool)
        for group in self.groups:
            mask[list(group.blocks), group.columns] = True
        return mask

    def wider_than(self, group: Group) -> Array:
        """The components that load on all of a group's blocks, and on more."""
        covers = self.mask[list(group.blocks)].all(axis=0)
        return np.flatnonzero(covers & (self.mask.sum(axis=0) > len(group.blocks)))

    def groups_of(self, block: int) -> list[Group]:
        return [group for group in self.groups if block in group.blocks]

    def n_parameters(self, n_features: Sequence[int], isotropic: Sequence[bool]) -> int:
        """Count loadings, less each group's rotation, and noise variances."""
        loadings = sum(
            sum(n_features[k] for k in group.blocks) * group.rank
            - group.rank * (group.rank - 1) // 2
            for group in self.groups
        )
        noise = sum(1 if tied else p for p, tied in zip(n_features, isotropic, strict=True))
        return int(loadings + noise)

    def check_fits(self, n_features: Sequence[int], n_subjects: Sequence[int], used: int) -> None:
        """Refuse ranks that leave a block no noise, after `used` fitted means and slopes."""
        for k, name in enumerate(self.names):
            by_features = n_features[k] - 1
            by_subjects = n_subjects[k] - used - 1
            if self.leans_on_others(k, n_features):
                by_features = self.rank
            limit = min(by_features, by_subjects)
            if self.mask[k].sum() <= limit:
                continue
            size, noun = (
                (n_features[k], "feature") if limit == by_features else (n_subjects[k], "subject")
            )
            opening = f"Block {quote(name)} has {size} {noun}{'s' * (size != 1)}"
            if limit < 0:
                raise ValueError(f"{opening}; it needs at least {used + 1}.")
            got = " + ".join(
                f"{group.label if group.kind == 'partial' else group.kind} {group.rank}"
                for group in self.groups_of(k)
            )
            message = f"{opening}, so its ranks must sum to at most {limit}; got {got}."
            if size == 1 and limit == by_features:
                message += (
                    " With an individual rank of 0, it may load on components that a wider block "
                    "shares."
                )
            raise ValueError(message)

    def leans_on_others(self, block: int, n_features: Sequence[int]) -> bool:
        """Whether a block of one feature has only components that wider blocks identify."""
        wide = self.mask.sum(axis=1) < n_features
        groups = self.groups_of(block)
        return n_features[block] == 1 and all(wide[list(group.blocks)].any() for group in groups)


def block_position(name: Any, names: Sequence[BlockName], argument: str) -> int:
    """Find a block by name, or say which names exist."""
    name = as_label(name)
    if not isinstance(name, str | int | np.integer) or name not in names:
        raise ValueError(
            f"{argument} names the unknown block {quote(name)}; the blocks are "
            f"{listing(names, 30)}."
        )
    return list(names).index(name)  # type: ignore[arg-type, unused-ignore]


def per_block(argument: str, value: Any, names: Sequence[BlockName]) -> list[Any]:
    """Spread one value, a dict by name or a list in block order over the blocks."""
    if isinstance(value, Mapping):
        for name in value:
            block_position(name, names, argument)
        absent = [name for name in names if name not in value]
        if absent:
            raise ValueError(
                f"{argument} has no entry for {listing(absent)}; give every block one."
            )
        return [value[name] for name in names]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        if len(value) != len(names):
            raise ValueError(
                f"{argument} has {len(value)} entries for {len(names)} blocks; give one for each "
                f"of {listing(names)}."
            )
        return list(value)
    return [value] * len(names)


def noise_models(
    noise: Any, names: Sequence[BlockName], others: Collection[int] = ()
) -> tuple[str, ...]:
    """Validate the `noise` argument. The blocks at the positions `others` have a "family"."""
    if isinstance(noise, Mapping):
        noise = dict.fromkeys((names[k] for k in others), "pooled") | dict(noise)
    models = per_block("noise", noise, names)
    for name, model in zip(names, models, strict=True):
        check_choice(f"The noise of block {quote(name)}", model, NOISE_MODELS)
    return tuple("family" if k in others else model for k, model in enumerate(models))


def _partial_blocks(key: Any, names: Sequence[BlockName]) -> tuple[int, ...]:
    members = [key] if isinstance(key, str) or not isinstance(key, Iterable) else as_labels(key)
    if len(set(members)) < 2 or len(set(members)) < len(members):
        raise ValueError(
            f"Each key of partial_ranks must be a tuple of two or more different blocks; got "
            f"{key!r}. A block's own components go in individual_ranks."
        )
    blocks = tuple(sorted(block_position(name, names, "partial_ranks") for name in members))
    if len(blocks) == len(names):
        raise ValueError(
            f"partial_ranks lists {key!r}, which is every block; use joint_rank for those."
        )
    return blocks
