// Opens a shard from its members' stores: as one member alone, or as a replica set.

import type { Clock } from "../base/clock.ts";
import { type Directory, storeName } from "../shard/stores/directory.ts";
import type { LoggedMember } from "./logged-member.ts";
import { defaultConfig, type SetConfig, storedConfig } from "./set/config.ts";
import { Group, type MemberHome } from "./set/group.ts";
import type { ReplicaSet } from "./set/replica-set.ts";
import type { LocalShard } from "./shard.ts";
import { SingleShard } from "./single-shard.ts";

export class Members implements MemberHome {
  constructor(
    readonly name: string,
    private readonly openStore: (store: string) => Promise<LoggedMember>,
    private readonly directory: Directory | undefined,
    readonly clock: Clock,
  ) {}

  /** `count` is for a shard that has stored no configuration. */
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
