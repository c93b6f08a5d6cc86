// A list of cells from which nodes are filled afresh, for compacting, splitting and merging.
import { Bytes } from "../base/bytes";
import { copyBytes } from "../base/memory";
import { PAGE_BYTES } from "../pages/page";
import { cellSize } from "./cell";
import { cellAt, clearNode, countOf, keyLengthAt, levelOf, linkCell, SLOT_BYTES, takeCellRoom } from "./node";

const spare = new Bytes();
/** An address and a key length for each cell. */
const cells = new Bytes();

/** Empties the list, and answers with a copy of the node to list cells from while the node itself is refilled. */
export function startList(node: usize): usize {
  cells.length = 0;
  spare.assign(node, PAGE_BYTES);
  return spare.start;
}

export function listCell(cell: usize, keyLength: usize): void {
  cells.push<usize>(cell);
  cells.push<usize>(keyLength);
}

export function listCells(node: usize, from: i32, to: i32): void {
  for (let slot = from; slot < to; slot++) listCell(cellAt(node, slot), keyLengthAt(node, slot));
}

export function listedCount(): i32 {
  return (cells.length / 8) as i32;
}

export function listedCell(index: i32): usize {
  return load<usize>(cells.start + (index as usize) * 8);
}

export function listedKeyLength(index: i32): usize {
  return load<usize>(cells.start + (index as usize) * 8, 4);
}

/** With its slot. */
export function listedSize(index: i32): usize {
  return cellSize(listedCell(index), listedKeyLength(index)) + SLOT_BYTES;
}

export function copyCellInto(node: usize, slot: i32, cell: usize, keyLength: usize): void {
  const size = cellSize(cell, keyLength);
  const copy = takeCellRoom(node, size);
  copyBytes(copy, cell, size);
  linkCell(node, slot, copy, keyLength);
}

/** A branch keeps its first child. */
export function fillFromList(node: usize, level: i32, from: i32, to: i32): void {
  clearNode(node, level);
  for (let index = from; index < to; index++) {
    copyCellInto(node, index - from, listedCell(index), listedKeyLength(index));
  }
}

export function compact(node: usize): void {
  const count = countOf(node);
  listCells(startList(node), 0, count);
  fillFromList(node, levelOf(node), 0, count);
}
