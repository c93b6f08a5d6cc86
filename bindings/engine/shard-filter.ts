import type { Engine } from "./engine.ts";
import type { Address } from "./exports.ts";
import type { KeyField } from "./program-writer.ts";
import { describeBounds } from "./programs.ts";

/** Ranges of a shard key, as ascending pairs of bounds, for scans to keep to. */
export class ShardFilter {
  private described: Address = 0;

  constructor(
    private readonly engine: Engine,
    private readonly fields: readonly KeyField[],
    private readonly bounds: readonly string[],
  ) {}

  get address(): Address {
    if (this.described !== 0) return this.described;
    this.engine.instance.setInput(describeBounds(this.fields, this.bounds));
    this.described = this.engine.exports.newBounds();
    return this.described;
  }

  /** Gives back its memory in the engine. It may still be used, and then takes that memory again. */
  release(): void {
    if (this.described !== 0 && !this.engine.failure) this.engine.exports.freeBounds(this.described);
    this.described = 0;
  }
}
