// The shards that run on this thread.
import type { Clock } from "../base/clock.ts";
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import { type Directory, storeName } from "../shard/stores/directory.ts";
import type { Stores } from "../shard/stores/stores.ts";
import { type ClusterImage, type FreezeRequest, freezeShards, type ImagePurpose, type Pieces } from "./image.ts";
import { LoggedMember } from "./logged-member.ts";
import type { MemoryBudget } from "./oplog/budget.ts";
import { defaultConfig, type SetConfig, storedConfig } from "./set/config.ts";
import { Group, type MemberHome } from "./set/group.ts";
import type { ReplicaSet } from "./set/replica-set.ts";
import type { LocalShard, Shard } from "./shard.ts";
import { SingleShard } from "./single-shard.ts";

export class LocalShards {
  private readonly byName = new Map<string, LocalShard>();
  /** The members that have been opened, by the names that their files have, or would have. */
  private readonly members = new Map<string, LoggedMember>();

  constructor(
    private readonly stores: Stores,
    private readonly directory: Directory | undefined,
    private readonly oplogBudget: MemoryBudget,
  ) {}

  get(name: string): Shard {
    return this.byName.get(name) ?? fail("ShardNotFound", `Shard ${name} not found`);
  }

  keep<T extends LocalShard>(shard: T): T {
    this.byName.set(shard.name, shard);
    return shard;
  }

  /** Opens a shard, with this many members unless it has stored a configuration. */
  async open(name: string, members: number): Promise<Shard> {
    const home = new Members(name, (store) => this.openMember(store), this.directory, this.stores.options.clock);
    return this.keep(await home.openShard(members));
  }

  async openMember(store: string): Promise<LoggedMember> {
    const { stores, directory } = this;
    const options = await stores.open(directory?.locate(store), store);
    try {
      const member = new LoggedMember({
        ...options,
        isReadOnly: directory?.readOnlyDisk !== undefined,
        oplogBudget: directory ? undefined : this.oplogBudget,
        hasOplogSize: stores.options.parameters?.has("oplogSizeMB"),
      });
      this.members.set(store, member);
      return member;
    } catch (error) {
      options.store.abandon();
      throw error;
    }
  }

  async closeShard(name: string): Promise<void> {
    await this.byName.get(name)?.close();
    this.byName.delete(name);
  }

  /** Closes every shard even if one fails, and then throws the first failure. */
  async close(): Promise<void> {
    const shards = [...this.byName.values()];
    this.byName.clear();
    await scatter(shards, (shard) => shard.close());
  }

  freeze<P extends ImagePurpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]> {
    for (const [name, { member }] of this.members) if (member.dataset.store.isReleased) this.members.delete(name);
    return freezeShards(request, this.byName.keys(), this.members);
  }
}

/** Opens a shard from its members' stores: as one member alone, or as a replica set. */
export class Members implements MemberHome {
  constructor(
    readonly name: string,
    private readonly openStore: (store: string) => Promise<LoggedMember>,
    private readonly directory: Directory | undefined,
    readonly clock: Clock,
  ) {}

  /** Opens the shard, with `count` members unless it has stored a configuration. */
  async openShard(count: number): Promise<LocalShard> {
    const members = new Map<number, LoggedMember>();
    try {
      const found = this.directory?.membersOf(this.name) ?? [];
      for (const id of found.length > 0 ? found : [0]) members.set(id, await this.open(id));
      const stored = [...members.values()].flatMap(({ member }) => storedConfig(member) ?? []);
      const config = stored.sort((left, right) => right.version - left.version)[0] ?? defaultConfig(count);
      await this.match(members, config);
      const first = members.get(0);
      if (stored.length === 0 && count === 1 && first)
        return new SingleShard(this.name, first, () => this.newSet(config));
      const set = await this.newSet(config);
      await set.start(members);
      return set;
    } catch (error) {
      for (const member of members.values()) member.abandon();
      throw error;
    }
  }

  open(id: number): Promise<LoggedMember> {
    return this.openStore(storeName(this.name, id));
  }

  remove(id: number): void {
    this.directory?.removeStore(storeName(this.name, id));
  }

  saveRolledBack(id: number, path: string, documents: Buffer): void {
    this.directory?.saveRolledBack(`${storeName(this.name, id)}/${path}`, documents);
  }

  /** A cluster without replica sets does not load their code. */
  private async newSet(config: SetConfig): Promise<ReplicaSet> {
    return new (await import("./set/replica-set.ts")).ReplicaSet(new Group(this, config));
  }

  /** A crash can leave the files of a member that was being added or removed. */
  private async match(members: Map<number, LoggedMember>, config: SetConfig): Promise<void> {
    for (const [id, member] of members) {
      if (config.members.some((each) => each.id === id)) continue;
      member.abandon();
      members.delete(id);
      this.remove(id);
    }
    for (const { id } of config.members) if (!members.has(id)) members.set(id, await this.open(id));
  }
}
