import { Bytes } from "./bytes";
import { allocateZeroed, copyBytes, release } from "./memory";

let programCount: u64 = 0;

/**
 * A description that the host wrote (bindings/engine/programs.ts), such as a predicate or a collection's indexes. It is read
 * once, in order, into structures that live as long as it does.
 */
@unmanaged
export class Program {
  /** No other program has had it. */
  serial: u64 = ++programCount;
  private at: usize = 0;
  private blocks: Bytes = new Bytes();
  private buffers: Bytes = new Bytes();

  static copyOf(source: usize, length: usize): Program {
    const program = new Program();
    program.at = program.allocate(length);
    copyBytes(program.at, source, length);
    return program;
  }

  integer(): u32 {
    return load<u32>(this.skip(4));
  }

  flag(): bool {
    return this.integer() != 0;
  }

  float(): f64 {
    return load<f64>(this.skip(8));
  }

  /** Reads a text, and answers with the address of its bytes. `lengthOf` measures it. */
  text(): usize {
    return this.skip(this.integer());
  }

  /** Zeroed memory that is freed with the program. */
  allocate(size: usize): usize {
    return this.own<usize>(allocateZeroed(size));
  }

  /** Has the object freed with the program. */
  own<T>(object: T): T {
    this.blocks.push<usize>(changetype<usize>(object));
    return object;
  }

  /** A growing buffer that is freed with the program. */
  newBuffer(): Bytes {
    const buffer = new Bytes();
    this.buffers.push<Bytes>(buffer);
    return buffer;
  }

  free(): void {
    for (let at = this.buffers.start; at < this.buffers.end; at += 4) load<Bytes>(at).free();
    this.buffers.free();
    for (let at = this.blocks.start; at < this.blocks.end; at += 4) heap.free(load<usize>(at));
    this.blocks.free();
    release(this);
  }

  private skip(count: usize): usize {
    const start = this.at;
    this.at += count;
    return start;
  }
}

export function lengthOf(text: usize): usize {
  return load<u32>(text - 4);
}

/** A fixed number of objects or addresses, owned by a program. */
@unmanaged
export class List<T> {
  length: i32;

  static of<T>(program: Program, length: i32): List<T> {
    const list = changetype<List<T>>(program.allocate(4 + (length as usize) * 4));
    list.length = length;
    return list;
  }

  @inline
  at(index: i32): T {
    return changetype<T>(load<usize>(changetype<usize>(this) + (index as usize) * 4, 4));
  }

  set(index: i32, item: T): void {
    store<usize>(changetype<usize>(this) + (index as usize) * 4, changetype<usize>(item), 4);
  }
}

export function readTexts(program: Program): List<usize> {
  const texts = List.of<usize>(program, program.integer());
  for (let i = 0; i < texts.length; i++) texts.set(i, program.text());
  return texts;
}
