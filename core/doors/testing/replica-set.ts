// Controls for tests that stop, crash, hold back and partition the members of a shard.
import type { Control, SetStatus, StateName } from "../../replication/set/state.ts";
import { Client } from "../api/client.ts";
import { invalidArgument, serverError } from "../api/errors.ts";
import { rethrow } from "../api/executor.ts";

/**
 * Simulates the failures of machines and networks on a shard's members, which are named by their `_id`. Each call
 * resolves once the other members have done all that they can without the clock moving.
 */
export class ReplicaSetControl {
  /** @internal */
  constructor(
    private readonly client: Client,
    private readonly shard: string,
  ) {}

  /** Returns undefined while there is no primary. */
  async primary(): Promise<number | undefined> {
    return (await this.status()).primary;
  }

  async secondaries(): Promise<number[]> {
    return (await this.status()).members.filter(({ state }) => state === "SECONDARY").map(({ id }) => id);
  }

  /** Returns each member's state by its `_id`. A primary that is cut off stays one until the election timeout. */
  async states(): Promise<Record<number, StateName>> {
    return Object.fromEntries((await this.status()).members.map(({ id, state }) => [id, state]));
  }

  /** Shuts the member down cleanly. A primary first hands over to a secondary that has caught up. */
  stop(member: number): Promise<void> {
    return this.runOn(member, "stop");
  }

  /** Ends the member as `kill -9` would. If it was primary, there is none until the election timeout, or `elect`. */
  async crash(member: number): Promise<void> {
    await this.settle();
    return this.runOn(member, "crash");
  }

  /** Starts the member from its files, stopping it first if it is running. In memory it starts empty. */
  restart(member: number): Promise<void> {
    return this.runOn(member, "restart");
  }

  /** Restarts the member without its files, so that it must copy another's data. */
  wipe(member: number): Promise<void> {
    return this.runOn(member, "wipe");
  }

  /** The member applies nothing until `release`. It still votes and answers reads. */
  hold(member: number): Promise<void> {
    return this.runOn(member, "hold");
  }

  release(member: number): Promise<void> {
    return this.runOn(member, "release");
  }

  /** Members reach only those on their side. Those not named make one more side. Clients still reach them all. */
  async partition(...sides: number[][]): Promise<void> {
    if (!sides.every(Array.isArray))
      invalidArgument("Each side of a partition is an array of members, as in partition([0])");
    return this.run({ kind: "partition", sides });
  }

  heal(): Promise<void> {
    return this.partition();
  }

  /** Does now what would follow the election timeout, and returns the primary. */
  async elect(): Promise<number | undefined> {
    await this.run({ kind: "elect" });
    return this.primary();
  }

  /** Crashes the primary, elects another, and returns that one. */
  async failover(): Promise<number | undefined> {
    const primary = await this.primary();
    if (primary !== undefined) await this.crash(primary);
    return this.elect();
  }

  /** Waits until every member has applied and synced all that it can get. */
  settle(): Promise<void> {
    return this.run({ kind: "settle" });
  }

  private async status(): Promise<SetStatus> {
    return this.client.topology.shard(this.shard).send({ kind: "describeSet" });
  }

  private async runOn(member: number, kind: "stop" | "crash" | "restart" | "wipe" | "hold" | "release"): Promise<void> {
    if (!Number.isInteger(member)) invalidArgument(`${kind}() takes a member's _id, not ${JSON.stringify(member)}`);
    return this.run({ kind, member });
  }

  private async run(control: Control): Promise<void> {
    const { topology } = this.client;
    try {
      const shard = topology.shard(this.shard);
      await shard.send({ kind: "control", control });
      if (control.kind !== "settle") await shard.send({ kind: "control", control: { kind: "settle" } });
      await topology.refresh(shard);
    } catch (error) {
      rethrow(error);
    }
  }
}

/** Returns the controls of a shard of an embedded cluster. The name can be left out if there is only one. */
export function replicaSet(client: Client, shard?: string): ReplicaSetControl {
  if (!(client instanceof Client)) invalidArgument("replicaSet() takes the client of an embedded cluster");
  const { topology } = client;
  const [first, second] = topology.shards;
  if (shard === undefined && second) invalidArgument(`Name a shard, as in replicaSet(client, "${first.name}")`);
  if (shard !== undefined && !topology.has(shard)) throw serverError("ShardNotFound", `Shard ${shard} not found`);
  return new ReplicaSetControl(client, shard ?? first.name);
}
