// mongosh's `rs` helpers. Each asks the replica set's primary.
import type { Document } from "bson";
import { MEGABYTE } from "../../../cluster/config/settings.ts";
import type { Databases } from "../db.ts";
import { invalidArgument, MongoRuntimeError } from "../errors.ts";

export interface ReplicationInfo {
  logSizeMB: number;
  usedMB: number;
  /** Seconds between the oplog's first and last entries. */
  timeDiff: number;
  timeDiffHours: number;
  tFirst: Date | undefined;
  tLast: Date | undefined;
}

export interface SecondaryLag {
  source: string;
  syncedTo: Date;
  lagSeconds: number;
}

export class ReplicaSetHelpers {
  /** @internal */
  constructor(
    private readonly connect: (shard: string | undefined) => Promise<Databases>,
    private readonly shard?: string,
  ) {}

  /** Returns the helpers of one shard's replica set. */
  of(shard: string): ReplicaSetHelpers {
    return new ReplicaSetHelpers(this.connect, shard);
  }

  private async run(command: Document): Promise<Document> {
    return (await this.connect(this.shard)).db("admin").command(command, { ignoreUndefined: true });
  }

  status(): Promise<Document> {
    return this.run({ replSetGetStatus: 1 });
  }

  hello(): Promise<Document> {
    return this.run({ hello: 1 });
  }

  isMaster(): Promise<Document> {
    return this.run({ isMaster: 1 });
  }

  initiate(config: Document = {}): Promise<Document> {
    return this.run({ replSetInitiate: config });
  }

  async conf(): Promise<Document> {
    return (await this.run({ replSetGetConfig: 1 })).config;
  }

  config(): Promise<Document> {
    return this.conf();
  }

  /** Installs `config` as the next version. */
  async reconfig(config: Document, options: { force?: boolean; maxTimeMS?: number } = {}): Promise<Document> {
    const { version, protocolVersion } = await this.conf();
    return this.run({ replSetReconfig: { protocolVersion, ...config, version: version + 1 }, ...options });
  }

  /** Gives a new secondary its vote first and its priority after, as a set with an arbiter needs. */
  async reconfigForPSASet(index: number, config: Document, options?: { force?: boolean }): Promise<Document> {
    if (!config.members?.[index]) invalidArgument(`The configuration has no member at index ${index}`);
    const members = config.members.map((member: Document, i: number) =>
      i === index ? { ...member, priority: 0 } : member,
    );
    await this.reconfig({ ...config, members }, options);
    return this.reconfig(config, options);
  }

  /** Adds a member, by host or by description. An embedded cluster needs no host. */
  async add(member: string | Document = {}, arbiterOnly = false): Promise<Document> {
    const config = await this.conf();
    const _id = Math.max(...config.members.map((other: Document) => other._id)) + 1;
    const own = typeof member === "string" ? { host: member } : member;
    const added = { _id, host: `${config._id}-${own._id ?? _id}`, ...own, ...(arbiterOnly && { arbiterOnly }) };
    return this.reconfig({ ...config, members: [...config.members, added] });
  }

  addArb(host?: string): Promise<Document> {
    return this.add(host, true);
  }

  /** Removes a member, by host or by `_id`. */
  async remove(member: string | number): Promise<Document> {
    const config = await this.conf();
    const members = config.members.filter(({ _id, host }: Document) => host !== member && _id !== member);
    if (members.length === config.members.length) invalidArgument(`${config._id} has no member ${member}`);
    return this.reconfig({ ...config, members });
  }

  stepDown(stepDownSeconds = 60, secondaryCatchUpPeriodSecs?: number): Promise<Document> {
    return this.run({ replSetStepDown: stepDownSeconds, secondaryCatchUpPeriodSecs });
  }

  /** Call this on a secondary: `client.member(shard, id).rs.freeze(seconds)`. */
  freeze(seconds: number): Promise<Document> {
    return this.run({ replSetFreeze: seconds });
  }

  syncFrom(host: string): Promise<Document> {
    return this.run({ replSetSyncFrom: host });
  }

  /**
   * Returns the oplog's size and the time that it spans. Like mongosh's other `print` helpers here, it returns them.
   */
  async printReplicationInfo(): Promise<ReplicationInfo> {
    const oplog = (await this.connect(this.shard)).db("local").collection("oplog.rs");
    const [first, last] = await Promise.all(
      [1, -1].map((way) => oplog.findOne({}, { sort: { $natural: way as 1 | -1 } })),
    );
    const [{ storageStats }] = await oplog.aggregate([{ $collStats: { storageStats: {} } }]).toArray();
    const timeDiff = first && last ? last.ts.t - first.ts.t : 0;
    const [tFirst, tLast] = [first, last].map((entry) => (entry ? new Date(entry.ts.t * 1000) : undefined));
    const sizes = { logSizeMB: storageStats.maxSize / MEGABYTE, usedMB: storageStats.size / MEGABYTE };
    return { ...sizes, timeDiff, timeDiffHours: timeDiff / 3600, tFirst, tLast };
  }

  /** Returns how far each secondary is behind the freshest member. */
  async printSecondaryReplicationInfo(): Promise<SecondaryLag[]> {
    const members: Document[] = (await this.status()).members.filter((member: Document) => member.optimeDate);
    if (members.length === 0) throw new MongoRuntimeError("No member has reported its progress");
    const freshestMs = Math.max(...members.map(({ optimeDate }) => optimeDate.getTime()));
    return members
      .filter(({ stateStr }) => stateStr !== "PRIMARY")
      .map(({ name, optimeDate }) => ({
        source: name,
        syncedTo: optimeDate,
        lagSeconds: (freshestMs - optimeDate.getTime()) / 1000,
      }));
  }
}
