/** Where a leaf lies: in the tree, and in the partitions of the update topic. Nodes go up to 2^33, so no bit shifts. */

interface Shape {
  readonly capacity: number;
  readonly partitions: number;
}

/** The nodes from the root down to the leaf. */
export function pathOf({ capacity }: Shape, leaf: number): number[] {
  const path = [];
  for (let node = capacity + leaf; node >= 1; node = Math.floor(node / 2)) path.unshift(node);
  return path;
}

/** The first `extra` partitions have one leaf more than the others. */
function division({ capacity, partitions }: Shape): { size: number; extra: number } {
  return { size: Math.floor(capacity / partitions), extra: capacity % partitions };
}

export function partitionOf(shape: Shape, leaf: number): number {
  const { size, extra } = division(shape);
  return Math.max(Math.floor(leaf / (size + 1)), Math.floor((leaf - extra) / size));
}

/** How many leaves were dealt before this one. Of two keys, the one with the higher serial is the newer. */
export function serialOf(shape: Shape, leaf: number): number {
  const { size, extra } = division(shape);
  const partition = partitionOf(shape, leaf);
  const firstLeaf = partition * size + Math.min(partition, extra);
  return (leaf - firstLeaf) * shape.partitions + partition;
}
