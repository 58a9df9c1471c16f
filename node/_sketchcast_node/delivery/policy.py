"""Every decision that depends on a node's role or on the scheme. These functions keep no state."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from fnmatch import fnmatchcase
from itertools import product
from typing import NamedTuple

from _sketchcast_node.coding.forms import Code, Form, Rows
from _sketchcast_node.coding.layout import BLOCK_BYTES
from _sketchcast_node.coding.needs import budget_rows
from _sketchcast_node.delivery.budget import auto_budget
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.delivery.publication import ConflictError, Publication
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part


class Approach(Enum):
    """The ways to a version."""

    QUESTIONS = auto()  # a dialogue: alignment, a compressed first version, or a folder
    SKETCH = auto()  # rows that are decoded against the copy
    BLOCKS = auto()  # the plain blocks, or for a removal nothing at all


class Duty(NamedTuple):
    """What a node does with its copy in one transfer."""

    keeps: bool = False  # it stores the new version
    uses_copy: bool = False  # it may build that from the old one
    discards: bool = False  # it first deletes the old one
    owes: bool = False  # it must end up with the version, and asks for whatever that takes
    answers: bool = False  # its copy is plain, so once that is verified it answers questions


class Trouble(NamedTuple):
    """What has gone wrong with one version at one node."""

    mismatches: int = 0  # wrong digests or answers here
    retry: int = 0  # above 0, some node here or below met one: trust no relay cache
    cache_failed: bool = False  # a relay could not read or write its cache


def takes(patterns: Sequence[str], name: str) -> bool:
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def stores(setup: Setup, name: str) -> bool:
    """Whether the node is a terminal for this name. For any other it only relays."""
    return setup.is_terminal and takes(setup.only, name)


def terminals_of(setup: Setup, name: str) -> list[str]:
    return [t for t in setup.terminals if takes(setup.only_of.get(t, ()), name)]


def aligns(setup: Setup, manifest: Manifest) -> bool:
    """Whether terminals may get this version by asking questions."""
    if manifest.kind == "file":
        return setup.scheme == "passthrough" and not manifest.is_fixed
    return manifest.kind == "folder"


def may_ask(setup: Setup, manifest: Manifest, duty: Duty) -> bool:
    """Whether this node may ask questions for its own copy."""
    return duty.owes and aligns(setup, manifest)


def code(context: Context, manifest: Manifest) -> Code:
    salt = int.from_bytes(manifest.digest[:4])
    return Code(context.wiring.g, salt, locator=context.setup.scheme == "passthrough")


def tries_with_copy(setup: Setup) -> int:
    """How many wrong results a terminal takes before it suspects its own copy.

    The first may be chance. After that it tries its in-links one at a time.
    """
    return 2 if len(setup.tails) < 2 else 2 + min(len(setup.tails), 3)


def duty(context: Context, manifest: Manifest, trouble: Trouble) -> Duty:
    setup, basis = context.setup, context.wiring.basis
    if setup.is_source:
        return Duty(keeps=True, answers=True)
    if stores(setup, manifest.name):
        uses_copy = setup.caching and trouble.mismatches < tries_with_copy(setup)
        return Duty(keeps=True, uses_copy=uses_copy, owes=True, answers=True)
    if setup.is_terminal or trouble.cache_failed:
        return Duty()
    if manifest.kind != "file":
        return Duty(keeps=manifest.kind == "removed", discards=manifest.kind == "folder")
    fits = basis is not None and len(basis) > 0 and not context.wiring.detour
    keeps = setup.caching and fits
    return Duty(keeps=keeps, uses_copy=keeps, discards=not setup.caching or trouble.retry > 0)


def should_inspect(context: Context, manifest: Manifest, duty: Duty) -> bool:
    """Whether the copy may be this version already."""
    if not duty.keeps or manifest.kind == "removed":
        return duty.keeps
    shelf = context.shelf
    return shelf.has_copy(manifest.name, context.wiring.basis) and shelf.may_hold(manifest)


def first_rows(
    setup: Setup, manifest: Manifest, trouble: Trouble, *, is_news: bool
) -> dict[Part, int]:
    """The rows with which decoding begins. For a version that is news, those are being pushed."""
    if not trouble.mismatches:
        return manifest.opening(Form.SKETCH) if is_news else {}
    # Some regular changes are invisible to a short sketch, but none to the full thin forms.
    thin = (Form.SAMPLE,) if setup.scheme == "paper" else (Form.SAMPLE, Form.LOCATOR)
    parts = product(thin, range(manifest.layout.segments))
    return {part: manifest.most_rows(part) for part in parts}


def first_approach(
    context: Context, manifest: Manifest, duty: Duty, rows: Mapping[Part, int], *, has_base: bool
) -> Approach:
    """`has_base` says that there is an old copy, and that the node may use it."""
    asks = may_ask(context.setup, manifest, duty)
    if manifest.kind == "folder" and asks:
        return Approach.QUESTIONS
    if manifest.kind != "file" or not manifest.size or WHOLE in rows:
        return Approach.BLOCKS
    if not has_base:
        return Approach.QUESTIONS if asks and manifest.compresses else Approach.BLOCKS
    # Pushed rows are meant for the version before. Any other copy has to look for itself.
    held = context.shelf.held(manifest.name)
    is_next = held is not None and held.stamp.version + 1 == manifest.stamp.version
    is_pushed = any(form == Form.SKETCH for form, _ in rows)
    return Approach.QUESTIONS if asks and not (is_pushed and is_next) else Approach.SKETCH


def is_eager(setup: Setup, duty: Duty, demand: Mapping[Part, int]) -> bool:
    """Whether the node must get the complete frame. If not, it makes do with what passes by."""
    return (
        duty.owes or WHOLE in demand or (setup.scheme == "paper" and (duty.keeps or bool(demand)))
    )


def push_form(context: Context, name: str, duty: Duty, *, heads_take_whole: bool) -> Form:
    """The form in which the node wants the next version pushed."""
    if duty.uses_copy and context.shelf.has_copy(name, context.wiring.basis):
        return Form.SKETCH
    if duty.owes or context.setup.scheme == "paper" or heads_take_whole:
        return Form.WHOLE
    return Form.SKETCH


def with_terms(
    setup: Setup, manifest: Manifest, publication: Publication, history: Sequence[Rows]
) -> Manifest:
    """At the source: a new version's manifest, with all that says how it is to travel."""
    share, layout = publication.share, manifest.layout
    if manifest.kind == "folder" and setup.scheme == "paper":
        raise ConflictError(
            "`scheme: paper` carries single files only; publish a file, or use `passthrough`"
        )
    if manifest.kind != "file" or not layout.blocks:
        return manifest._replace(link_rate=setup.link_rate)
    if setup.scheme == "paper":
        budget = budget_rows(setup.change if share is None else share, layout, locator=False)
        return manifest._replace(budget=budget)
    if share is not None:
        return manifest._replace(budget=budget_rows(share, layout, locator=True), is_fixed=True)
    padding = -manifest.size % BLOCK_BYTES  # which whole blocks would carry, and an answer not
    return manifest._replace(
        budget=auto_budget(history, layout),
        compresses=publication.compresses or 20 * padding > manifest.size,
        link_rate=setup.link_rate,
    )
