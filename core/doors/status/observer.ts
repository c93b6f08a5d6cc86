// Reads a cluster's status with ordinary commands, none of which changes anything.

import { systemClock } from "../../base/clock.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { messageOf } from "../../base/errors.ts";
import { documentAt, documentsAt, numberAt, textAt } from "../../base/field-values.ts";
import { type Doc, doc, isTruthy, type Literal } from "../../base/values.ts";
import { isUserData } from "../../cluster/config/namespace.ts";
import { compareShardNames } from "../../cluster/config/routing-table.ts";
import { isBalancerOn, MEGABYTE } from "../../cluster/config/settings.ts";
import { type Endpoint, ignoring, readAll } from "../endpoint.ts";
import { endedMigration, memberStatuses, OWN_COMMENT, runningMigration, slowQueriesOf } from "./activity.ts";
import type { ClusterEndpoints } from "./endpoints.ts";
import { describeCollections, movedCollections, type ShardingMetadata } from "./key-space.ts";
import {
  type ClusterStatus,
  COUNTED_OPERATIONS,
  type MemberReport,
  type OperationCounts,
  type ServerSample,
  type ShardState,
  type UnshardedCollection,
} from "./types.ts";

type Fields = { readonly [name: string]: Literal };

const ENDED_MIGRATIONS = 8;
const MAX_LISTED_DATABASES = 50;
/** A first batch of this many documents usually makes `getMore` unnecessary. */
const BATCH_SIZE = 100_000;
const ENDINGS = [{ what: "moveChunk.commit" }, { what: "moveChunk.from", "details.note": "aborted" }];

function ownCommand(fields: Fields): Doc {
  return doc({ ...fields, comment: OWN_COMMENT });
}

export async function sampleServer({ router, sent }: ClusterEndpoints): Promise<ServerSample> {
  const reply = await router.run("admin", ownCommand({ serverStatus: 1 }));
  const countOf = (kind: keyof OperationCounts): number =>
    Math.max(numberAt(reply, `opcounters.${kind}`) - (sent[kind] ?? 0), 0);
  const server = {
    version: textAt(reply, "version"),
    uptimeMs: numberAt(reply, "uptimeMillis"),
    connections: numberAt(reply, "connections.current"),
    residentBytes: numberAt(reply, "mem.resident") * MEGABYTE,
    operations: Object.fromEntries(COUNTED_OPERATIONS.map((kind) => [kind, countOf(kind)])) as OperationCounts,
  };
  return { takenAtMs: systemClock.now(), server };
}

class Observation {
  private readonly gaps = new Set<string>();
  private hasBalancer = true;

  constructor(private readonly endpoints: ClusterEndpoints) {}

  /** The reads go side by side, since on a busy cluster each waits for its turn. */
  async take(): Promise<ClusterStatus> {
    const noSample = { takenAtMs: systemClock.now(), server: null };
    const sample = await this.attempt<ServerSample>("Operation rates", noSample, () => sampleServer(this.endpoints));
    const [{ shards, deletions }, running, entries, chunks, tags, ended, isBalancerOn, log] = await Promise.all([
      this.shards(),
      this.attempt("Running migrations", [], () => this.runningMigrations()),
      this.config("collections"),
      this.config("chunks"),
      this.config("tags"),
      this.config("changelog", { filter: { $or: ENDINGS }, sort: { time: -1 }, limit: ENDED_MIGRATIONS }),
      this.attempt<boolean | null>("Sharding", null, () => this.isBalancerOn()),
      this.attempt("Slow queries", doc(), () => this.admin({ getLog: "global" })),
    ]);
    const moves = running.map((operation) => documentAt(operation, "command"));
    const metadata = { collections: entries, chunks, tags, moves, deletions };
    const [distribution, all] = await Promise.all([
      entries.length === 0 ? [] : this.attempt("Sizes", [], () => this.distribution()),
      this.attempt("Unsharded collections", [], () => this.collections(metadata, shards)),
    ]);
    const collections = describeCollections({ ...metadata, distribution });
    return {
      ...sample,
      isBalancerOn: this.hasBalancer ? isBalancerOn : null,
      shards,
      collections,
      unsharded: all.filter(({ ns }) => !collections.some((sharded) => sharded.ns === ns)),
      migrations: [...running.map((each) => runningMigration(each, sample.takenAtMs)), ...ended.map(endedMigration)],
      slowQueries: slowQueriesOf(log),
      gaps: [...this.gaps].sort(),
    };
  }

  /** A user may lack a privilege, or a member may be down. The rest is still worth showing. */
  private async attempt<T>(subject: string, fallback: T, read: () => Promise<T>): Promise<T> {
    try {
      return await read();
    } catch (error) {
      this.gaps.add(`${subject}: ${messageOf(error)}`);
      return fallback;
    }
  }

  private admin(fields: Fields): Promise<Doc> {
    return this.endpoints.router.run("admin", ownCommand(fields));
  }

  private read(db: string, fields: Fields): Promise<Doc[]> {
    return readAll(this.endpoints.router, db, ownCommand(fields));
  }

  private config(collection: string, options?: Fields): Promise<Doc[]> {
    return this.attempt("Sharding", [], () =>
      this.read("config", { find: collection, batchSize: BATCH_SIZE, ...options }),
    );
  }

  /** `balancerStatus` would tell as much, but it also starts a round. */
  private async isBalancerOn(): Promise<boolean> {
    const [settings = doc()] = await this.read("config", { find: "settings", filter: { _id: "balancer" } });
    return isBalancerOn(settings);
  }

  private async runningMigrations(): Promise<Doc[]> {
    return documentsAt(await this.admin({ currentOp: 1, desc: "MoveChunk" }), "inprog");
  }

  private distribution(): Promise<Doc[]> {
    const pipeline = [{ $shardedDataDistribution: {} }];
    return this.read("admin", { aggregate: 1, pipeline, cursor: { batchSize: BATCH_SIZE } });
  }

  private async collections(
    metadata: Omit<ShardingMetadata, "distribution">,
    shards: ShardState[],
  ): Promise<UnshardedCollection[]> {
    const moved = movedCollections(metadata);
    const primaries = new Map((await this.config("databases")).map((db) => [textAt(db, "_id"), textAt(db, "primary")]));
    const databases = documentsAt(await this.admin({ listDatabases: 1, nameOnly: true }), "databases")
      .map((entry) => textAt(entry, "name"))
      .filter((db) => isUserData({ db, name: "" }));
    if (databases.length > MAX_LISTED_DATABASES) {
      this.gaps.add(`Unsharded collections: only those of the first ${MAX_LISTED_DATABASES} databases are listed`);
    }
    const found: UnshardedCollection[] = [];
    for (const db of databases.slice(0, MAX_LISTED_DATABASES)) {
      const options = { nameOnly: true, authorizedCollections: true, cursor: { batchSize: BATCH_SIZE } };
      for (const entry of await this.read(db, { listCollections: 1, ...options })) {
        const name = textAt(entry, "name");
        const shard = moved.get(`${db}.${name}`) ?? primaries.get(db) ?? shards[0]?.name ?? "";
        if (entry.get("type") !== "view" && isUserData({ db, name })) found.push({ ns: `${db}.${name}`, shard });
      }
    }
    return found.sort((left, right) => (left.ns < right.ns ? -1 : 1));
  }

  private async shards(): Promise<{ shards: ShardState[]; deletions: ShardingMetadata["deletions"] }> {
    const entries = await this.attempt("Shards", [], () => this.shardEntries());
    const read = await Promise.all(entries.map((entry) => this.shard(entry)));
    return {
      shards: read.map(({ state }) => state).sort((left, right) => compareShardNames(left.name, right.name)),
      deletions: read.flatMap(({ state, tasks }) => tasks.map((task) => ({ shard: state.name, task }))),
    };
  }

  /** A MongoDB that is not sharded counts as one shard, without a host. */
  private async shardEntries(): Promise<Doc[]> {
    const listed = await ignoring(this.admin({ listShards: 1 }), ErrorCode.CommandNotFound);
    if (listed) return documentsAt(listed, "shards");
    this.hasBalancer = false;
    return [doc({ _id: textAt(await this.admin({ hello: 1 }), "setName") || "server" })];
  }

  private async shard(entry: Doc): Promise<{ state: ShardState; tasks: Doc[] }> {
    const name = textAt(entry, "_id");
    const ask = <T>(question: (member: Endpoint) => Promise<T>): Promise<T> => this.askAnyMember(entry, question);
    const status = ownCommand({ replSetGetStatus: 1 });
    // A MongoDB without replication has no members to report.
    const readMembers = async (member: Endpoint): Promise<MemberReport[]> =>
      memberStatuses((await ignoring(member.run("admin", status), ErrorCode.NoReplicationEnabled)) ?? doc());
    const tasks = ownCommand({ find: "rangeDeletions", $readPreference: { mode: "primaryPreferred" } });
    return {
      state: {
        name,
        zones: (entry.get("tags") ?? []) as string[],
        isDraining: isTruthy(entry.get("draining")),
        members: await this.attempt("Members", [], () => ask(readMembers)),
      },
      tasks: await this.attempt("Orphaned ranges", [], () => ask((member) => readAll(member, "config", tasks))),
    };
  }

  private async askAnyMember<T>(entry: Doc, question: (member: Endpoint) => Promise<T>): Promise<T> {
    if (!entry.has("host")) return question(this.endpoints.router);
    let failure: unknown = new Error(`no member of ${entry.get("_id")} can be reached`);
    for (const reach of this.endpoints.members(textAt(entry, "_id"), textAt(entry, "host"))) {
      try {
        return await question(await reach());
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }
}

export function observe(endpoints: ClusterEndpoints): Promise<ClusterStatus> {
  return new Observation(endpoints).take();
}
