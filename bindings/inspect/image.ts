// A snapshot of a store as the pages of a data file, for copying or checking while writes go on. It is a checkpoint
// that is never written: the pages that it reaches stay as they are, in the cache or in the file, until its release.
import { PAGE_BYTES } from "../../asm/shared.ts";
import { encodeHeader, HEADER_POSITIONS } from "../engine/header.ts";
import { random32, type Store } from "../engine/store.ts";
import type { View } from "../engine/view.ts";
import { type Manifest, PageReader } from "./pages.ts";

const PAGES_PER_EXTENT = 64;

/** A run of a file's bytes. */
export interface FileExtent {
  readonly position: number;
  readonly bytes: Uint8Array;
}

export class Image {
  readonly manifest: Manifest;
  private readonly frozen: View;
  private readonly manifestPlace: Buffer;

  constructor(private readonly store: Store) {
    ({ frozen: this.frozen, manifest: this.manifestPlace } = store.freezeMain());
    this.manifest = this.reader(false).manifest(this.manifestPlace);
  }

  /** With `prefersFile`, the cache is asked only for what the file does not have yet. */
  reader(prefersFile: boolean): PageReader {
    const { frozen } = this;
    const { engine, file } = this.store;
    return new PageReader(engine, file, (number) => {
      const at = frozen.read((exports) => exports.cachedPage(frozen.address, number, prefersFile)) >>> 0;
      return at === 0 ? undefined : engine.instance.copyOut(at, PAGE_BYTES);
    });
  }

  /** Yields a cleanly closed data file, without its free pages. */
  *extents(): Generator<FileExtent> {
    const { livePages, ownPages } = this.manifest;
    const numbers = [...livePages, ...ownPages];
    const reader = this.reader(false);
    for (let at = 0; at < numbers.length; ) {
      const first = numbers[at];
      const pages: Buffer[] = [];
      while (numbers[at] === first + pages.length && pages.length < PAGES_PER_EXTENT)
        pages.push(reader.page(numbers[at++]));
      yield { position: first * PAGE_BYTES, bytes: Buffer.concat(pages) };
    }
    const header = { isClean: true, salt: random32(), checkpoint: 1, sequence: 0, manifest: this.manifestPlace };
    for (const position of HEADER_POSITIONS) yield { position, bytes: encodeHeader(this.store.engine, header) };
  }

  release(): void {
    this.frozen.release();
  }
}
