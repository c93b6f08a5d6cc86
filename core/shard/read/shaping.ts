// What a match is turned into before it leaves the shard.

import type { PlainProjection, SortOperand } from "../../../bindings/engine/programs.ts";
import { type RecordKey, recordNumber } from "../../../bindings/engine/record-key.ts";
import { decode } from "../../base/decode.ts";
import { type Key, unpackKeys } from "../../base/keys.ts";
import type { Doc } from "../../base/values.ts";
import { type Metadata, setMetadata } from "../../query/annotations.ts";
import { topLevelFields } from "../../query/expression/analysis.ts";
import { indexEntries, keyValues } from "../../query/indexes/keys.ts";
import { INDEX_KINDS } from "../../query/indexes/kinds.ts";
import { addFieldNames } from "../../query/paths.ts";
import { projectionDependencies } from "../../query/projection/parse.ts";
import type { Projection } from "../../query/projection/projection.ts";
import {
  afterEnoughRows,
  type BytesChange,
  copyDocument,
  type EncodedRows,
  type RowsBuilder,
  type WhenWorthIt,
} from "../../query/rows/rows.ts";
import { SortKeys } from "../../query/rows/sort-keys.ts";
import type { Sliced } from "../../query/slicing.ts";
import { type Sort, sortDependencies } from "../../query/sort.ts";
import { engineSortOf } from "./engine-sort.ts";
import type { Query } from "./query.ts";

export interface ShapingOptions {
  readonly withSortKeys?: boolean;
  /** The caller reads only these paths, so the others may be left out. */
  readonly paths?: readonly string[];
}

export class Shaping {
  /** The sort whose keys are needed. */
  readonly sort: Sort | undefined;
  /** The parts that the engine can do. */
  readonly engineSort: readonly SortOperand[] | undefined;
  readonly engineProjection: PlainProjection | undefined;
  readonly changesDocuments: boolean;
  private readonly projection: Projection | undefined;
  /** The names that the projection asks `$meta` for. */
  private readonly metadataNames: ReadonlySet<string> | undefined;
  private changeFor: WhenWorthIt<BytesChange> | undefined;
  private sortKeys: SortKeys | undefined;
  private sortFields: ReadonlySet<string> | undefined;

  constructor(
    private readonly query: Query,
    options: ShapingOptions,
  ) {
    const { plan, prepared, logical } = query;
    const { sort } = prepared;
    const { paths } = options;
    const addsFields = Boolean(logical.returnKey || logical.showRecordId);
    this.projection = query.projection;
    this.sort = !plan.sorted || plan.mergeInputs || options.withSortKeys ? sort : undefined;
    this.engineSort = this.sort && engineSortOf(this.sort.fields, query);
    const plain = this.projection ? this.projection.plain : paths && { include: true, paths, trims: true };
    this.engineProjection = addsFields || (this.sort && !this.engineSort) ? undefined : plain;
    this.changesDocuments = addsFields || this.projection !== undefined;
    this.metadataNames =
      logical.projection && !prepared.plainProjection ? projectionDependencies(logical.projection).metadata : undefined;
  }

  /** Returns what the engine may trim a match to before the host projects and sorts it. */
  trimming(): PlainProjection | undefined {
    const { returnKey, showRecordId } = this.query.logical;
    const projected = this.projection?.fields;
    if (!projected || returnKey || showRecordId || this.metadataNames?.size) return undefined;
    const fields = addFieldNames(new Set(projected), this.fieldsOfSort());
    return fields && { include: true, paths: [...fields], trims: true };
  }

  /** Adds a match to the batch. `bytes` are the document as it is stored. */
  add(builder: RowsBuilder, document: Doc, bytes: Uint8Array, recordKey: RecordKey, metadata?: Metadata): void {
    if (this.metadataNames?.size) this.attachMetadata(document, recordKey, this.metadataNames);
    if (this.changesDocuments) builder.writer.document(this.shape(document, recordKey));
    else builder.writer.raw(bytes);
    builder.endRow(recordKey, this.sort?.key(document), metadata);
  }

  /** Returns what a match's bytes become, if they need not be decoded for that and enough have come. */
  onBytes(rowCount: number, byteCount: number): BytesChange | undefined {
    const { projection, query } = this;
    if (this.metadataNames?.size || query.logical.returnKey || query.logical.showRecordId) return undefined;
    this.changeFor ??= projection?.onBytesAfter ?? afterEnoughRows(() => copyDocument);
    return this.changeFor(rowCount, byteCount);
  }

  /** Returns the sort keys of a batch of matches that have no metadata. */
  *sortKeysOf(matches: EncodedRows, sort: Sort): Sliced<Key[]> {
    this.sortKeys ??= new SortKeys([sort], { collator: this.query.prepared.collator });
    return unpackKeys(yield* this.sortKeys.of(matches));
  }

  /** Returns the sort key of a match that has no metadata. */
  sortKeyOf(bytes: Buffer, at: number): Key | undefined {
    return this.sort?.key(decode(bytes, at, this.fieldsOfSort()));
  }

  private fieldsOfSort(): ReadonlySet<string> | undefined {
    this.sortFields ??= topLevelFields(sortDependencies(this.sort?.fields ?? []).paths);
    return this.sortFields;
  }

  private attachMetadata(document: Doc, recordKey: RecordKey, names: ReadonlySet<string>): void {
    const { query } = this;
    if (names.has("recordId")) setMetadata(document, "recordId", BigInt(recordNumber(recordKey)));
    if (names.has("indexKey") && query.plan.scans.length > 0) {
      setMetadata(document, "indexKey", this.indexKeyOf(document));
    }
    if (names.has("sortKey") && query.prepared.sort)
      setMetadata(document, "sortKey", query.prepared.sort.values(document));
  }

  private shape(document: Doc, recordKey: RecordKey): Doc {
    const { returnKey, showRecordId } = this.query.logical;
    const shaped = returnKey ? this.keysOf(document) : (this.projection?.apply(document) ?? document);
    return showRecordId && !returnKey ? new Map(shaped).set("$recordId", BigInt(recordNumber(recordKey))) : shaped;
  }

  /** What `returnKey` shows. Of a projection, only `$meta: "sortKey"` counts. */
  private keysOf(document: Doc): Doc {
    const { sort } = this.query.prepared;
    const keys = this.indexKeyOf(document);
    for (const field of this.query.logical.projection?.fields ?? []) {
      const asks = field.kind === "compute" && field.expression.kind === "meta" && field.expression.name === "sortKey";
      if (sort && asks) keys.set(field.path, sort.values(document));
    }
    return keys;
  }

  /** The entry by which the plan came to the document. */
  private indexKeyOf(document: Doc): Doc {
    for (const { index, ranges, reverse } of this.query.plan.scans) {
      if (INDEX_KINDS[index.definition.kind].hidesKeys) continue;
      const keys = indexEntries(index.definition, document).keys.toSorted();
      const key = (reverse ? keys.reverse() : keys).find((each) =>
        ranges.some(({ low, high }) => each >= low && each < high),
      );
      if (key !== undefined) return keyValues(index.definition, document, key);
    }
    return new Map();
  }
}
