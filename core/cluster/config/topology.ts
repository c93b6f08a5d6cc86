// The shards of a cluster and their addresses. A directory remembers them, in `config.shards` and `config.topology`.

import type { Clock } from "../../base/clock.ts";
import { fail } from "../../base/errors.ts";
import type { MaybePromise } from "../../base/pace.ts";
import { DateTime, type Doc, doc, ObjectId, Timestamp } from "../../base/values.ts";
import type { ShardHost } from "../../replication/host.ts";
import { MAX_MEMBERS } from "../../replication/set/config.ts";
import { type Shard, sendToAll } from "../../replication/shard.ts";
import type { ConfigShard } from "../../replication/single-shard.ts";
import { compareShardNames } from "./routing-table.ts";
import { validateSettings } from "./settings-validator.ts";

export interface TopologyOptions {
  readonly shards?: number;
  readonly members?: number;
}

export interface MemberName {
  readonly shard: string;
  readonly id: number;
}

/** A listener is reached at these addresses, which it keeps up to date as members come and go. */
export interface Addresses {
  /** The cluster's own port. */
  readonly router: string;
  /** Each member's own port, by "shard/id". */
  readonly members: ReadonlyMap<string, string>;
  /** The ports of `Topology.setHosts`, by member id. Undefined if clients can reach only the cluster's port. */
  readonly setHosts: ReadonlyMap<number, string> | undefined;
}

/** The version of MongoDB whose behaviour Shardlite has. */
export const MONGODB_VERSION = "8.3.0";
const MAX_SHARDS = 1000;

export function checkTopologyOptions({ shards, members }: TopologyOptions): void {
  for (const [name, count, most] of [
    ["shards", shards, MAX_SHARDS],
    ["members", members, MAX_MEMBERS],
  ] as const) {
    if (count === undefined || (Number.isInteger(count) && count >= 1 && count <= most)) continue;
    fail("BadValue", `The option '${name}' must be a whole number from 1 to ${most}, not ${String(count)}`);
  }
}

export class Topology {
  /** The shards are kept in order of their names. */
  shards: readonly Shard[] = [];
  /** A sharded cluster answers commands as mongos does, and any other as a replica set. */
  isSharded = false;
  /** The version rises with each change of the members. */
  version = 0;
  /** Whether any shard has had more than one member. */
  isReplicated = false;
  /** A new shard gets this many members. */
  private memberCount = 1;
  private wasServedAsSet = false;
  private readonly published = new Set<Addresses>();
  private readonly memberIds = new Map<string, number[]>();
  private readonly byName = new Map<string, Shard>();
  private readonly listeners = new Set<() => void>();

  constructor(
    private readonly host: ShardHost,
    readonly configShard: ConfigShard,
    private readonly clock: Clock,
  ) {}

  /** The options describe a new cluster. One that has been stored keeps the shape that it has grown to. */
  async open(options: TopologyOptions): Promise<void> {
    const stored = this.configShard.documents("config.topology").get("topology");
    const names = stored
      ? this.entries().map((entry) => entry.get("_id") as string)
      : Array.from({ length: options.shards ?? 1 }, (_, number) => `shard${number}`);
    this.memberCount = (stored?.get("members") as number | undefined) ?? options.members ?? 1;
    this.isSharded = stored ? stored.get("sharded") === true : options.shards !== undefined;
    this.wasServedAsSet = this.configShard.documents("config.topology").get("servedAsSet") !== undefined;
    if (stored) for (const name of names) this.host.requireShard(name);
    for (const name of names) await this.adopt(await this.host.openShard(name, this.memberCount));
    if (!stored) await this.record(this.shards);
    this.recordHosts();
    if (this.isSharded) await validateSettings(this.configShard);
    if (this.keepsOplogs) await this.keepOplogs();
  }

  /** Makes every shard keep an oplog from now on, also those that are added later. */
  keepOplogs(): MaybePromise<unknown> {
    if (!this.keepsOplogs) this.configShard.documents("config.topology").put(doc({ _id: "oplogs" }));
    return sendToAll(this.shards, { kind: "startOplog" });
  }

  get keepsOplogs(): boolean {
    return this.configShard.documents("config.topology").get("oplogs") !== undefined;
  }

  /** Returns the shard of that name. The config store is the shard "config". */
  shard(name: string): Shard {
    const shard = this.byName.get(name);
    if (shard) return shard;
    return name === "config" ? this.configShard : fail("ShardNotFound", `Shard ${name} not found`);
  }

  has(name: string): boolean {
    return this.byName.has(name);
  }

  /** Returns the documents of `config.shards`. */
  entries(): Doc[] {
    const entries = this.configShard.documents("config.shards").all();
    return entries.sort((left, right) => compareShardNames(left.get("_id") as string, right.get("_id") as string));
  }

  membersOf(shard: string): MemberName[] {
    return (this.memberIds.get(shard) ?? [0]).map((id) => ({ shard, id }));
  }

  members(): MemberName[] {
    return this.shards.flatMap(({ name }) => this.membersOf(name));
  }

  /** Returns true if drivers are told of a replica set. That never reverts, since no driver can follow the change. */
  get presentsSet(): boolean {
    return !this.isSharded || this.wasServedAsSet;
  }

  /**
   * Returns the members for which that set lists a host beside the cluster's port, which stands for the first member.
   * It returns undefined if drivers are told of no set.
   */
  setHosts(): MemberName[] | undefined {
    return this.presentsSet ? this.membersOf(this.shards[0].name).slice(1) : undefined;
  }

  /** Returns the addresses of the latest listener, or undefined while there is none. */
  get addresses(): Addresses | undefined {
    return [...this.published].at(-1);
  }

  /** A member that does not listen has a name that resolves nowhere. */
  addressOf({ shard, id }: MemberName, addresses = this.addresses): string {
    return addresses?.members.get(`${shard}/${id}`) ?? `${shard}-${id}.invalid:0`;
  }

  /** Takes note of a new listener, or of a change to its addresses. */
  publish(addresses: Addresses): void {
    this.published.add(addresses);
    if (!this.isSharded && !this.wasServedAsSet) {
      this.wasServedAsSet = true;
      this.configShard.documents("config.topology").put(doc({ _id: "servedAsSet" }));
    }
    this.recordListeners();
    this.announce();
  }

  /** Returns the further ports that the latest listener had, by their names, if it was on this port. */
  formerPorts(port: number): ReadonlyMap<string, number> {
    const stored = this.configShard.documents("config.topology").get("ports");
    return stored?.get("port") === port ? (stored.get("others") as Map<string, number>) : new Map();
  }

  rememberPorts(port: number, others: ReadonlyMap<string, number>): void {
    this.configShard.documents("config.topology").put(doc({ _id: "ports", port, others: new Map(others) }));
  }

  withdraw(addresses: Addresses): void {
    if (this.published.delete(addresses)) this.recordListeners();
  }

  /** Returns the function that ends the subscription. */
  onMembersChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** The caller makes sure that the name is new and fit for a file. */
  async addShard(name: string): Promise<Shard> {
    // A crash may have left the files of a removed shard of this name.
    await this.host.deleteShard(name);
    const shard = await this.host.openShard(name, this.memberCount);
    this.isSharded = true;
    await validateSettings(this.configShard);
    await this.learnMembers(shard);
    await this.record([shard]);
    if (this.keepsOplogs) await shard.send({ kind: "startOplog" });
    await this.adopt(shard);
    this.announce();
    return shard;
  }

  /** Deletes a drained shard and its files. */
  async removeShard(name: string): Promise<void> {
    this.configShard.documents("config.shards").delete(name);
    this.byName.delete(name);
    this.shards = this.shards.filter((shard) => shard.name !== name);
    await this.configShard.send({ kind: "sync" });
    this.announce();
    await this.host.deleteShard(name);
  }

  /** Takes note of a change to the shard's members, or to their roles. */
  async refresh(shard: Shard): Promise<void> {
    await this.learnMembers(shard);
    if (this.byName.get(shard.name) !== shard) return;
    this.recordHosts();
    this.announce();
  }

  private async learnMembers(shard: Shard): Promise<void> {
    const { members } = await shard.send({ kind: "describeSet" });
    const ids = members.map(({ id }) => id);
    this.memberIds.set(shard.name, ids);
    this.isReplicated ||= members.length > 1;
  }

  /** Follows changes to the shard's members. The promise rejects when the shard closes. */
  private async watch(shard: Shard): Promise<void> {
    for (let known = await shard.send({ kind: "awaitSetChange", known: -1 }); ; ) {
      known = await shard.send({ kind: "awaitSetChange", known });
      await this.refresh(shard);
    }
  }

  private announce(): void {
    this.version++;
    for (const listener of this.listeners) listener();
  }

  private async adopt(shard: Shard): Promise<void> {
    await this.learnMembers(shard);
    this.byName.set(shard.name, shard);
    this.shards = [...this.byName.values()].sort((left, right) => compareShardNames(left.name, right.name));
    this.watch(shard).catch(() => undefined);
  }

  private async record(newShards: readonly Shard[]): Promise<void> {
    const { configShard } = this;
    await sendToAll(newShards, { kind: "sync" });
    const topologyTime = new Timestamp({ t: Math.floor(this.clock.now() / 1000), i: 1 });
    configShard.atomically(() => {
      const version = configShard.documents("config.version");
      if (!version.get(1)) version.put(doc({ _id: 1, clusterId: new ObjectId() }));
      const topology = doc({ _id: "topology", members: this.memberCount, sharded: this.isSharded });
      configShard.documents("config.topology").put(topology);
      for (const { name } of newShards) {
        configShard.documents("config.shards").put(doc({ _id: name, host: this.hostOf(name), state: 1, topologyTime }));
      }
    });
    await configShard.send({ kind: "sync" });
  }

  private hostOf(shard: string): string {
    const addresses = this.membersOf(shard).map((member) => this.addressOf(member));
    return `${shard}/${addresses.join(",")}`;
  }

  private recordListeners(): void {
    this.recordHosts();
    const routers = this.configShard.documents("config.mongos");
    for (const entry of routers.all()) routers.delete(entry.get("_id") as string);
    const now = new DateTime(this.clock.now());
    for (const { router } of this.isSharded ? this.published : []) {
      routers.put(doc({ _id: router, created: now, ping: now, waiting: true, mongoVersion: MONGODB_VERSION }));
    }
  }

  private recordHosts(): void {
    for (const entry of this.entries()) {
      const host = this.hostOf(entry.get("_id") as string);
      if (entry.get("host") !== host) this.configShard.documents("config.shards").put(new Map(entry).set("host", host));
    }
  }
}
