// The shards that run on this thread.
import { fail } from "../base/errors.ts";
import { scatter } from "../base/pace.ts";
import type { Directory } from "../shard/stores/directory.ts";
import type { Stores } from "../shard/stores/stores.ts";
import { type ClusterImage, type FreezeRequest, freezeShards, type ImagePurpose, type Pieces } from "./image.ts";
import { LoggedMember } from "./logged-member.ts";
import { Members } from "./members.ts";
import type { MemoryBudget } from "./oplog/budget.ts";
import type { LocalShard, Shard } from "./shard.ts";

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

  /** `members` is for a shard that has not been reconfigured. */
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
