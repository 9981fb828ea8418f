"""A slot is a leaf of one generation's tree, as one number. In the first generation it is the leaf itself."""

_LEAF_BITS = 32


def slot_of(generation: int, leaf: int) -> int:
    return (generation - 1) << _LEAF_BITS | leaf


def generation_of(slot: int) -> int:
    return (slot >> _LEAF_BITS) + 1


def leaf_of(slot: int) -> int:
    return slot & (1 << _LEAF_BITS) - 1
