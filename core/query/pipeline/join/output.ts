// Makes the output of a join: each input document's bytes are copied, with those of its matches as one more field.
import { decode, readInt32 } from "../../../base/decode.ts";
import { BsonWriter } from "../../../base/encode.ts";
import { fail } from "../../../base/errors.ts";
import { decoded, rawSize } from "../../../base/raw.ts";
import { type Doc, RawValue, type Value } from "../../../base/values.ts";
import { attachMetadata, editable, holdsPlaceholders } from "../../annotations.ts";
import { pathsOverlap, setNested } from "../../paths.ts";
import { DocumentEditor } from "../../projection/editor.ts";
import { ArrayBuilder } from "../../rows/array-builder.ts";
import { DecodedRows, EncodedRows, NO_ROWS, type Rows, RowsBuilder, SLICE_BYTES } from "../../rows/rows.ts";
import { shouldPause } from "../../slicing.ts";
import { BATCH_DOCUMENTS } from "../source.ts";
import type { Lookup, Path, StageOf } from "../stage.ts";
import { unwound } from "../stages/unwind.ts";

/** MongoDB's limit for the documents that are joined to one. */
export const MAX_JOINED_BYTES = 100 * 1024 * 1024;

/** A document that is repeated for its matches is trimmed if it is larger than this, and decoded if larger than that. */
const MAX_UNTRIMMED_BYTES = 1024;
const MAX_COPIED_BYTES = 32 * 1024;
/** This many matches are listed where they lie. More are copied as they come, so that writing them is one short step. */
const MAX_LISTED_MATCHES = 4096;
const NO_FIELDS: Doc = new Map();

/** Says where the matches go. With `unwind`, each makes a document of its own, and no array is built. */
export class JoinLayout {
  readonly as: Path;
  readonly unwind: StageOf<"unwind"> | undefined;
  /** There is none if the unwound element and its index overlap. */
  readonly editor: DocumentEditor | undefined;
  /** Keeps the fields of an input document that later stages read, unless they read all. */
  readonly trimmer: DocumentEditor | undefined;

  /** `keepsPlace` says that a later stage may fill the field where it is left out. */
  constructor(
    { as, unwind, laterFields }: Pick<Lookup, "as" | "unwind" | "laterFields">,
    readonly keepsPlace = false,
  ) {
    this.as = as;
    this.unwind = unwind;
    this.trimmer = laterFields?.reduce((editor, name) => editor.name([name]), new DocumentEditor("include"));
    const indexPath = unwind?.indexPath;
    if (indexPath && pathsOverlap(as.join("."), indexPath.join("."))) return;
    this.editor = new DocumentEditor("put").set(as);
    if (indexPath) this.editor.set(indexPath);
  }
}

/** It is told the matches of each document of a batch in turn: `add` for each match, and then `endDocument`. */
export class JoinOutput {
  private input = NO_ROWS;
  /** The input as it was given, if encoding it has lost placeholders. */
  private originals: Doc[] | undefined;
  /** The present document's position in the input, and its offset. */
  private index = 0;
  private at = 0;
  /** One of these may stand in for the present document. */
  private trimmed: Buffer | undefined;
  private decoded: Doc | undefined;
  private matches: RawValue[] = [];
  /** It has all the matches, once they are too many to list. */
  private copies: ArrayBuilder | undefined;
  private matchCount = 0;
  private matchBytes = 0;
  private builder = new RowsBuilder();
  /** The results that only a decoded document can stand for, by their positions in the builder. */
  private readonly irregular = new Map<number, Doc>();
  private irregularBytes = 0;

  constructor(private readonly layout: JoinLayout) {}

  /** Returns true if the caller should now emit what `take` gives. */
  get isDue(): boolean {
    const { count, writer } = this.builder;
    return count >= BATCH_DOCUMENTS || writer.length + this.irregularBytes >= SLICE_BYTES || shouldPause();
  }

  /** `input` is the encoded form of the leading rows of `given`. */
  startBatch(input: EncodedRows, given: Rows): void {
    this.input = input;
    this.originals =
      given instanceof EncodedRows || !given.documents().some(holdsPlaceholders) ? undefined : given.documents();
    this.index = this.at = 0;
  }

  add(match: RawValue): void {
    if (this.layout.unwind) {
      if (this.matchCount === 1) this.prepareToRepeat();
      this.write(match, this.matchCount);
    } else {
      this.hold(match);
    }
    this.matchCount++;
  }

  endDocument(): void {
    const { unwind } = this.layout;
    if (!unwind) this.write(this.copies?.finish() ?? this.matches);
    else if (this.matchCount === 0 && unwind.preservesEmpty) this.write(undefined);
    this.matches = [];
    this.copies = undefined;
    this.matchCount = this.matchBytes = 0;
    this.advance();
  }

  /** Ends a document whose matches are an array already. */
  endDocumentWith(matches: RawValue): void {
    this.write(matches);
    this.advance();
  }

  take(): Rows {
    if (this.builder.count === 0) return NO_ROWS;
    const rows = this.builder.finish();
    this.builder = new RowsBuilder();
    if (this.irregular.size === 0) return rows;
    const documents = rows.documents().map((document, at) => this.irregular.get(at) ?? document);
    this.irregular.clear();
    this.irregularBytes = 0;
    return new DecodedRows(documents);
  }

  private advance(): void {
    this.trimmed = this.decoded = undefined;
    this.index++;
    this.at += readInt32(this.input.bytes, this.at);
  }

  /** Makes the present document cheap to put in many results. Decoded ones share its values, however large. */
  private prepareToRepeat(): void {
    const { bytes } = this.input;
    const { trimmer } = this.layout;
    let size = readInt32(bytes, this.at);
    if (trimmer && size > MAX_UNTRIMMED_BYTES) {
      const writer = new BsonWriter(MAX_UNTRIMMED_BYTES);
      trimmer.write(writer, bytes, this.at, []);
      this.trimmed = writer.view();
      size = writer.length;
    }
    if (size > MAX_COPIED_BYTES) this.decodedDocument();
  }

  private hold(match: RawValue): void {
    if (this.matchCount === MAX_LISTED_MATCHES) {
      this.copies = new ArrayBuilder();
      for (const { bytes, at } of this.matches) this.copies.add(bytes, at);
    }
    if (this.copies) this.copies.add(match.bytes, match.at);
    else this.matches.push(match);
    this.matchBytes += readInt32(match.bytes, match.at);
    if (this.matchBytes > MAX_JOINED_BYTES)
      fail(4568, "The documents that $lookup joins to one document are too large");
  }

  private write(value: Value | undefined, position?: number): void {
    const { builder, input, index, trimmed } = this;
    const { editor, unwind, keepsPlace } = this.layout;
    if (!editor || this.originals || this.decoded || (value === undefined && keepsPlace)) {
      this.writeDecoded(value, position);
    } else {
      const values = unwind?.indexPath ? [value, position === undefined ? null : BigInt(position)] : [value];
      editor.write(builder.writer, trimmed ?? input.bytes, trimmed ? 0 : this.at, values);
    }
    builder.endRow(undefined, undefined, input.metadata.length > 0 ? input.metadata[index] : undefined);
  }

  private writeDecoded(lazy: Value | undefined, position: number | undefined): void {
    const { as, unwind } = this.layout;
    const [document, value] = [this.decodedDocument(), decoded(lazy)];
    const result = unwind ? unwound(unwind, document, value, position) : setNested(editable(document), as, value);
    this.irregular.set(this.builder.count, result);
    this.irregularBytes += lazy instanceof RawValue ? rawSize(lazy) : this.matchBytes;
    this.builder.writer.document(NO_FIELDS);
  }

  private decodedDocument(): Doc {
    const { input, index } = this;
    this.decoded ??= this.originals?.[index] ?? attachMetadata(decode(input.bytes, this.at), input.metadata.at(index));
    return this.decoded;
  }
}
