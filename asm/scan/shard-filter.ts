// The key ranges that a shard owns. It outlives scans, because there may be thousands of ranges.
import { Bytes } from "../base/bytes";
import { List, Program, readTexts } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { inputProgram } from "../exchange";
import { isInRanges, KeyPattern } from "../keys/pattern";

const key = new Bytes();

@unmanaged
export class ShardFilter {
  program: Program;
  pattern: KeyPattern;
  bounds: List<usize>;

  /** A document without a single shard key was never routed, so it belongs where it is. */
  admits(document: usize): bool {
    this.pattern.finder.locate(document);
    key.length = 0;
    return !this.pattern.appendSingleKey(key) || isInRanges(this.bounds, key);
  }
}

/** The input is a key pattern and pairs of bounds. */
export function newShardFilter(): ShardFilter {
  const program = inputProgram();
  const filter = changetype<ShardFilter>(program.allocate(offsetof<ShardFilter>()));
  filter.program = program;
  filter.pattern = KeyPattern.read(program, FieldFinder.read(program));
  filter.bounds = readTexts(program);
  return filter;
}

export function freeShardFilter(filter: ShardFilter): void {
  filter.program.free();
}
