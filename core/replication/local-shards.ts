// The shards that run on this thread.
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import type { Directory } from "../shard/stores/directory.ts";
import type { Stores } from "../shard/stores/stores.ts";
import { type ClusterImage, type FreezeRequest, freezeShards, type Pieces, type Purpose } from "./image.ts";
import { LoggedMember } from "./logged-member.ts";
import { Members } from "./members.ts";
import type { MemoryBudget } from "./oplog/budget.ts";
import type { LocalShard, Shard } from "./shard.ts";
import { SingleShard } from "./single-shard.ts";

/** A thread that shards run on: this one, or a worker. */
export interface ShardPlace {
  has(name: string): boolean;
  /** `members` is for a shard that has not been reconfigured. */
  open(name: string, members: number): Promise<Shard>;
  /** The shard as a replica set. One that was a member alone may be a new object, which takes the old one's place. */
  replicate(name: string): Promise<Shard>;
  closeShard(name: string): Promise<void>;
  /** Freezes its shards after the calls so far. */
  freeze<P extends Purpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]>;
  /** Closes every shard even if one fails, and then throws the first failure. */
  close(): Promise<void>;
}

export class LocalShards implements ShardPlace {
  private readonly byName = new Map<string, LocalShard>();
  /** The members that have been opened, by the names that their files have, or would have. */
  private readonly members = new Map<string, LoggedMember>();

  constructor(
    private readonly stores: Stores,
    private readonly directory: Directory | undefined,
    private readonly oplogBudget: MemoryBudget,
  ) {}

  has(name: string): boolean {
    return this.byName.has(name);
  }

  get(name: string): Shard {
    return this.byName.get(name) ?? fail("ShardNotFound", `Shard ${name} not found`);
  }

  keep<T extends LocalShard>(shard: T): T {
    this.byName.set(shard.name, shard);
    return shard;
  }

  async open(name: string, members: number): Promise<Shard> {
    return this.keep(await this.membersOf(name).openShard(members));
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

  async replicate(name: string): Promise<Shard> {
    const shard = this.get(name);
    return shard instanceof SingleShard ? this.keep(await this.membersOf(name).replicate(shard)) : shard;
  }

  async closeShard(name: string): Promise<void> {
    await this.byName.get(name)?.close();
    this.byName.delete(name);
  }

  async close(): Promise<void> {
    const shards = [...this.byName.values()];
    this.byName.clear();
    await scatter(shards, (shard) => shard.close());
  }

  freeze<P extends Purpose>(request: FreezeRequest<P>): ClusterImage<Pieces[P]> {
    for (const [name, { member }] of this.members) if (member.dataset.store.isReleased) this.members.delete(name);
    return freezeShards(request, this.byName.keys(), this.members);
  }

  private membersOf(name: string): Members {
    return new Members(name, (store) => this.openMember(store), this.directory, this.stores.options.clock);
  }
}
