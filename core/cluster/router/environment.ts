// What the stages that run on the router reach the cluster through: $lookup, $unionWith, $out, $merge and the like.

import type { Disk } from "../../../bindings/host/disk.ts";
import { encodeBatch } from "../../base/batch.ts";
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { sum } from "../../base/sum.ts";
import { type Doc, doc, isTruthy, ObjectId, type Value } from "../../base/values.ts";
import { originAt } from "../../query/pipeline/early-filters.ts";
import type {
  CollectionSummary,
  MergeTarget,
  PipelineEnvironment,
  Replacement,
} from "../../query/pipeline/environment.ts";
import { sourceOf } from "../../query/pipeline/source.ts";
import type { Pipeline, Probe } from "../../query/pipeline/stage.ts";
import { parseQuery } from "../../query/query.ts";
import type { RowSource } from "../../query/rows/rows.ts";
import { parseUpdate, type UpdateTree } from "../../query/update/parse.ts";
import type { CollectionDescription } from "../../shard/messages.ts";
import { databaseOf, isInternalDatabase } from "../config/namespace.ts";
import { coordinateDrop, coordinateRename, describeCollection, secondaryIndexes } from "./catalog.ts";
import { update } from "./changes.ts";
import { insert } from "./inserts.ts";
import type { Operation } from "./operation.ts";
import type { Router } from "./router.ts";
import { serverState } from "./server-state.ts";
import type { QueryServices } from "./services.ts";
import { sendRequest } from "./shard-request.ts";
import { statsByShard } from "./statistics.ts";
import { openProbe } from "./subqueries.ts";

/** The unfinished output of a `$out` has this prefix. Opening a cluster drops such collections. */
export const TEMPORARY_PREFIX = "tmp.agg_out.";

interface Settings {
  readonly ns: string;
  readonly collation: Doc;
  readonly allowDiskUse: boolean;
  readonly aggregate: PipelineEnvironment["aggregate"];
}

export class RouterEnvironment implements PipelineEnvironment {
  readonly db: string;
  readonly disk: Disk;
  private readonly router: Router;
  readonly allowDiskUse: boolean;
  readonly aggregate: PipelineEnvironment["aggregate"];

  constructor(
    private readonly services: QueryServices,
    private readonly operation: Operation,
    private readonly settings: Settings,
  ) {
    this.db = databaseOf(settings.ns);
    this.disk = services.disk;
    this.router = services.router;
    this.allowDiskUse = settings.allowDiskUse;
    this.aggregate = settings.aggregate;
  }

  checkInterrupt(): void {
    this.operation.checkInterrupt();
  }

  probe(ns: string, probe: Probe, values: readonly Value[]): MaybePromise<RowSource | undefined> {
    return openProbe(this.router, this.operation, { ns, collation: this.settings.collation }, probe, values);
  }

  async summarize(name: string): Promise<CollectionSummary> {
    const { router, operation } = this;
    const { view } = router.route(operation, name);
    const { ns, pipeline } = view ? router.views.resolve(view, undefined) : { ns: name, pipeline: [] };
    const shards = await statsByShard(router, operation, ns);
    return {
      count: sum(shards.map(({ stats }) => stats.count)),
      dataBytes: sum(shards.map(({ stats }) => stats.dataBytes)),
      indexes: shards[0]?.info.indexes ?? [],
      shardKey: router.route(operation, ns).table?.key.pattern,
      storedPath: (path) => pathBefore(pipeline, path),
    };
  }

  async openReplacement(ns: string): Promise<Replacement> {
    const { router, operation } = this;
    const temporary = `${databaseOf(ns)}.${TEMPORARY_PREFIX}${new ObjectId().toHexString()}`;
    const former = await this.describeReplaceable(ns);
    const replacement: Replacement = {
      insert: (documents) =>
        andThen(this.insertInto(temporary, documents, true), ({ error }) => {
          if (error) throw error;
        }),
      commit: async () => {
        if (!valuesEqual(shapeOf(former), shapeOf(await this.describeReplaceable(ns)))) {
          fail("CommandFailed", `$out failed: the options or indexes of ${ns} changed while it ran`);
        }
        await coordinateRename(router, operation, { from: temporary, to: ns, dropTarget: true });
      },
      // The operation itself may have been killed, and the clean-up must still run.
      abort: async () => {
        const cleanUp = router.operations.start({ db: this.db, body: doc({ drop: temporary }) }, operation.client);
        await coordinateDrop(router, cleanUp, temporary);
      },
    };
    try {
      await this.createLike(temporary, former);
    } catch (error) {
      await replacement.abort();
      throw error;
    }
    return replacement;
  }

  openMergeTarget(ns: string): MergeTarget {
    const { operation } = this;
    this.checkOutput(ns, "$merge");
    const { collation } = this.settings;
    return {
      insert: (documents, ordered) => this.insertInto(ns, documents, ordered),
      update: ({ filter, update: change, variables }) => {
        const tree: UpdateTree = change instanceof Map ? parseUpdate(change) : { kind: "pipeline", stages: change };
        const options = {
          multi: false,
          upsert: false,
          bypassValidation: this.bypassValidation,
          variables: new Map(variables),
        };
        const statement = { query: parseQuery({ filter, collation, limit: 1 }), update: tree, ...options };
        return andThen(update(this.services, operation, ns, statement), ({ matched }) => matched > 0);
      },
    };
  }

  async serverState(stageName: string, operand: Doc): Promise<RowSource> {
    const { services, router, operation, settings } = this;
    return sourceOf(await serverState(stageName, { services, router, operation, ns: settings.ns, operand }));
  }

  private get bypassValidation(): boolean {
    return isTruthy(this.operation.command.get("bypassDocumentValidation"));
  }

  private insertInto(ns: string, documents: Doc[], ordered: boolean): ReturnType<MergeTarget["insert"]> {
    const options = { ordered, bypassValidation: this.bypassValidation };
    const result = insert(this.router, this.operation, ns, encodeBatch(documents), options);
    return andThen(result, ({ inserted, errors }) => ({ inserted, error: errors[0]?.error }));
  }

  private checkOutput(ns: string, stage: string): void {
    if (isInternalDatabase(databaseOf(ns)))
      fail(stage === "$out" ? 31321 : 31320, `Cannot ${stage} to an internal database: ${ns}`);
    this.router.routeForWrite(this.operation, ns, false);
  }

  private describeReplaceable(ns: string): MaybePromise<CollectionDescription | undefined> {
    const { router, operation } = this;
    this.checkOutput(ns, "$out");
    if (router.route(operation, ns).table)
      fail(28769, `${ns} cannot be sharded: $out does not write to a sharded collection`);
    return andThen(describeCollection(router, operation, ns), (info) =>
      info?.options.get("capped") ? fail(17152, `namespace '${ns}' is capped so it can't be used for $out`) : info,
    );
  }

  private createLike(ns: string, model: CollectionDescription | undefined): MaybePromise<void> {
    const { router, operation } = this;
    return router.gates.pass(operation, ns, async () => {
      const route = router.routeForWrite(operation, ns, true);
      const { primary } = route;
      await sendRequest("createCollection", operation, route, primary, { options: model?.options ?? doc() });
      const specs = model ? secondaryIndexes(model) : [];
      if (specs.length > 0) await sendRequest("createIndexes", operation, route, primary, { specs });
    });
  }
}

/** Returns the path's name before a view's stages. A sort hides it, as reads by an index would lose the view's order. */
function pathBefore(stages: Pipeline, path: string): string | undefined {
  const last = stages.at(-1);
  if (!last) return path;
  const origin = last.kind === "match" ? { path, isExact: true } : originAt(last, path);
  return origin?.isExact ? pathBefore(stages.slice(0, -1), origin.path) : undefined;
}

function shapeOf(info: CollectionDescription | undefined): Value {
  return info ? [info.options, secondaryIndexes(info)] : [doc(), []];
}
