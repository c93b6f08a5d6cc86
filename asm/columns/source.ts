// A path of a scan, and the column that it is read from.
import { Bytes } from "../base/bytes";
import { lengthOf, Program } from "../base/program";
import { Path } from "../bson/fields";
import { Kind, SCALAR_BYTES, Scalar } from "../bson/scalar";
import { BYTES_PER_WORK } from "../scan/work";
import { Column } from "./column";
import { Block, ColumnSet } from "./column-set";
import { markUsed } from "./registry";
import { Vector } from "./vector";

const scalar = changetype<Scalar>(memory.data(SCALAR_BYTES as i32, 8));

@unmanaged
export class Source {
  /** The bytes of a pinned value. They come first, so that the source's own address is theirs. */
  room: u64;
  path: Path;
  /** The column is that of the path down to this many parts below its top. */
  depth: i32;
  /** Null while the path has no column. */
  column: Column | null;
  /** The column's vector in the present block. */
  vector: Vector;
  private name: Bytes;
  private isGrouped: bool;
  private knownSerial: u64;

  static of(program: Program, path: Path, depth: i32, isGrouped: bool): Source {
    const source = changetype<Source>(program.allocate(offsetof<Source>()));
    source.path = path;
    source.depth = depth;
    source.isGrouped = isGrouped;
    source.name = program.newBuffer();
    source.addPart(path.name);
    for (let i = 0; i < depth; i++) source.addPart(path.below.at(i));
    return source;
  }

  /** Gives up or drops its column, if that no longer serves a collection of that many documents. */
  review(set: ColumnSet, documents: u64): void {
    const column = set.findColumn(this.name);
    if (column && !column.isDeclined && column.isWorthless) set.decline(column);
    if (column && column.isOutdated(documents, set.writes, this.isGrouped)) set.dropColumn(column.index);
  }

  /** Finds or makes its column, for a collection of that many documents. Returns false if it has none. */
  attach(set: ColumnSet, documents: u64): bool {
    let column = set.findColumn(this.name);
    if (!column) column = set.addColumn(this.name);
    if (!column.isDeclined) column.fit(documents, this.isGrouped);
    markUsed(column);
    this.column = column.isDeclined ? null : column;
    return !column.isDeclined;
  }

  /** Takes the block's vector, which is made if there is none. */
  enter(block: Block): void {
    const index = (this.column as Column).index;
    if (!block.vectorAt(index)) block.setVector(index, new Vector());
    this.vector = block.vectorAt(index) as Vector;
  }

  /** Returns true if the codes now mean other values than when this was last called. */
  hasNewCodes(): bool {
    const serial = (this.column as Column).serial;
    const isNew = serial != this.knownSerial;
    this.knownSerial = serial;
    return isNew;
  }

  @inline
  read(into: Scalar, row: i32): void {
    changetype<Column>(this.column).read(into, this.vector, row);
  }

  /** Has the path give the row's value, in place of that of the located document. Returns false if that is unsure. */
  @inline
  pin(row: i32): bool {
    this.read(scalar, row);
    this.path.pin(scalar.toField(changetype<usize>(this)));
    return scalar.kind != Kind.Unsure;
  }

  private addPart(part: usize): void {
    this.name.push<usize>(lengthOf(part));
    this.name.append(part, lengthOf(part));
  }
}

/** The sources of one part of a scan. */
@unmanaged
export class Sources {
  private items: Bytes;
  private program: Program;

  static of(program: Program): Sources {
    const sources = changetype<Sources>(program.allocate(offsetof<Sources>()));
    sources.items = program.newBuffer();
    sources.program = program;
    return sources;
  }

  @inline
  get length(): i32 {
    return (this.items.length / 4) as i32;
  }

  @inline
  at(index: i32): Source {
    return load<Source>(this.items.start + (index as usize) * 4);
  }

  add(path: Path, depth: i32, isGrouped: bool): Source {
    const source = Source.of(this.program, path, depth, isGrouped);
    this.items.push<Source>(source);
    return source;
  }

  review(set: ColumnSet, documents: u64): void {
    for (let i = 0; i < this.length; i++) this.at(i).review(set, documents);
  }

  /** Returns how many have a column. */
  attach(set: ColumnSet, documents: u64): i32 {
    let count = 0;
    for (let i = 0; i < this.length; i++) count += this.at(i).attach(set, documents) as i32;
    return count;
  }

  /** Returns how many have a column, but no vector in the block. */
  countMissing(block: Block | null): i32 {
    let count = 0;
    for (let i = 0; i < this.length; i++) {
      const column = this.at(i).column;
      if (column && (!block || !block.vectorAt(column.index))) count++;
    }
    return count;
  }

  enter(block: Block): void {
    for (let i = 0; i < this.length; i++) if (this.at(i).column) this.at(i).enter(block);
  }

  /** Stores the located document's values in the vectors that lack them. Returns the work that this took. */
  fill(row: i32, documentBytes: usize): i32 {
    for (let i = 0; i < this.length; i++) {
      const source = this.at(i);
      const column = source.column;
      if (column && source.vector.codeAt(row) == Kind.Unread)
        column.store(source.vector, row, source.path.descend(source.depth));
    }
    return (this.length * (1 + ((documentBytes / BYTES_PER_WORK) as i32))) >> 1;
  }

  pin(row: i32): bool {
    let isSure = true;
    for (let i = 0; i < this.length; i++) if (!this.at(i).pin(row)) isSure = false;
    return isSure;
  }

  appendPaths(out: Bytes): void {
    for (let i = 0; i < this.length; i++) if (this.at(i).column) appendPath(out, this.at(i).path, this.at(i).depth);
  }

  unpin(): void {
    for (let i = 0; i < this.length; i++) this.at(i).path.unpin();
  }
}

function appendPath(out: Bytes, path: Path, depth: i32): void {
  out.append(path.name, lengthOf(path.name));
  for (let i = 0; i < depth; i++) {
    out.push<u8>(0x2e);
    out.append(path.below.at(i), lengthOf(path.below.at(i)));
  }
  out.push<u8>(0);
}
