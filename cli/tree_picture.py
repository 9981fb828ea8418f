"""Draws a small tree and its cover in the terminal."""

from collections.abc import Collection, Mapping

from rich.text import Text

from keytide.scheme.tree import Tree

_CELL = 8


def draw(tree: Tree, cover: Collection[int], names: Mapping[int, str], revoked: Collection[int]) -> Text:
    shut_out = {node for leaf in revoked for node in tree.path(leaf)}
    picture = Text()
    for depth in range(tree.capacity.bit_length()):
        for node in range(1 << depth, 2 << depth):
            leaves = tree.leaves(node)
            width, arm = _CELL * len(leaves), _CELL * len(leaves) // 4
            symbol, style = ("●", "bold green") if node in cover else ("×", "red") if node in shut_out else ("○", "dim")
            left, right = ("┌" + "─" * (arm - 1), "─" * (arm - 1) + "┐") if len(leaves) > 1 else ("", "")
            picture.append(left.rjust(width // 2), "dim").append(symbol, style)
            picture.append(right.ljust(width - width // 2 - 1), "dim")
        picture.append("\n")
    for leaf in range(tree.capacity):
        picture.append(
            names.get(leaf, "(free)").rjust(_CELL), "red" if leaf in revoked else "" if leaf in names else "dim"
        )
    return picture
