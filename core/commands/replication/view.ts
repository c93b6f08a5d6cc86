// A replica set as one of its members sees it, for `hello` and `replSetGetStatus`.
import { fail } from "../../base/errors.ts";
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { DateTime, type Doc, doc, ObjectId, Timestamp } from "../../base/values.ts";
import { directMember, type Port } from "../../cluster/router/client.ts";
import { describeOpTime, type OpTime } from "../../replication/oplog/optime.ts";
import {
  isMajorityTheDefault,
  type MemberConfig,
  voteMajority,
  votersOf,
  writableVoters,
  writeMajority,
} from "../../replication/set/config.ts";
import { MEMBER_STATES, type MemberStatus, type SetStatus } from "../../replication/set/state.ts";
import type { Shard } from "../../replication/shard.ts";
import type { ReplyFields } from "../admin.ts";
import type { Call } from "../command.ts";

/** Returns the shard of the member whose port it is or, on an unsharded cluster's port, the only shard. */
export function shardOf({ router, operation }: Call): Shard {
  return router.visibleShards(operation)[0];
}

/** With `needsPrimary`, the cluster's port stands for the primary. */
export function viewOf(call: Call, needsPrimary = false): MaybePromise<SetView> {
  const shard = shardOf(call);
  return andThen(shard.send({ kind: "describeSet" }), (status) => new SetView(call, shard.name, status, needsPrimary));
}

/** Returns the name of the replica set as which a cluster without shards presents itself. */
function presentedSetName({ service }: Call): string {
  return service.options.replicaSetName ?? "shard0";
}

/** Returns whether `hello` tells drivers of the member. */
export function isListed({ hidden, secondaryDelaySecs }: MemberConfig): boolean {
  return !hidden && secondaryDelaySecs === 0;
}

function isServing({ state }: MemberStatus): boolean {
  return state === "PRIMARY" || state === "SECONDARY";
}

function dateOf({ ts }: OpTime): DateTime {
  return new DateTime(ts.t * 1000);
}

class SetView {
  readonly self: MemberStatus;
  readonly setName: string;

  constructor(
    private readonly call: Call,
    private readonly shard: string,
    readonly status: SetStatus,
    needsPrimary: boolean,
  ) {
    const { router, operation } = call;
    const id = operation.client.member?.id ?? this.idOfClusterPort(needsPrimary);
    this.self = status.members.find((each) => each.id === id) ?? fail("NodeNotFound", `Member ${id} has been removed`);
    if (this.self.state === "DOWN") fail("HostUnreachable", `Member ${id} of ${shard} is down`);
    this.setName = router.topology.isSharded ? shard : presentedSetName(call);
  }

  readonly hostOf = (id: number): string =>
    this.addressOf(id) ?? this.call.router.topology.addressOf({ shard: this.shard, id });

  idOf(host: string): number {
    const { shard, status, call } = this;
    const found = status.members.find(({ id }) =>
      [this.hostOf(id), call.router.topology.addressOf({ shard, id })].includes(host),
    );
    return found?.id ?? fail("NodeNotFound", `Could not find member "${host}" in replica set`);
  }

  hello(primaryField: string): ReplyFields {
    const { self, status } = this;
    const { config } = status;
    const own = config.members.find(({ id }) => id === self.id) as MemberConfig;
    const listed = (test: (member: MemberConfig) => boolean): string[] | undefined => {
      const chosen = config.members.filter((member) => isListed(member) && test(member) && this.hasPort(member.id));
      return chosen.length > 0 ? chosen.map(({ id }) => this.hostOf(id)) : undefined;
    };
    const primary = status.members.find((member) => member.state === "PRIMARY" && this.reaches(member));
    const isPrimary = self.state === "PRIMARY";
    const { last, committed } = self;
    return {
      hosts: listed(({ priority }) => priority > 0),
      passives: listed(({ priority, arbiterOnly }) => priority === 0 && !arbiterOnly),
      arbiters: listed(({ arbiterOnly }) => arbiterOnly),
      setName: this.setName,
      setVersion: config.version,
      [primaryField]: isPrimary,
      secondary: self.state === "SECONDARY",
      primary: primary && this.hasPort(primary.id) ? this.hostOf(primary.id) : undefined,
      arbiterOnly: own.arbiterOnly || undefined,
      passive: (own.priority === 0 && !own.arbiterOnly) || undefined,
      hidden: own.hidden || undefined,
      buildIndexes: own.buildIndexes ? undefined : false,
      secondaryDelaySecs: own.secondaryDelaySecs || undefined,
      tags: own.tags.size > 0 ? own.tags : undefined,
      me: this.hostOf(self.id),
      electionId: isPrimary ? new ObjectId(`7fffffff${self.term.toString(16).padStart(16, "0")}`) : undefined,
      isImplicitDefaultMajorityWC: isMajorityTheDefault(config),
      lastWrite: {
        opTime: describeOpTime(last),
        lastWriteDate: dateOf(last),
        majorityOpTime: describeOpTime(committed),
        majorityWriteDate: dateOf(committed),
      },
      ...this.describeStandIn(primaryField),
    };
  }

  report(): Doc {
    const { self, status } = this;
    const { config } = status;
    const [applied, durable, committed] = [self.last, self.durable, self.committed].map(describeOpTime);
    return doc({
      set: this.setName,
      date: new DateTime(this.call.router.clock.now()),
      myState: MEMBER_STATES[self.state],
      term: BigInt(self.term),
      ...this.describeSource(self),
      heartbeatIntervalMillis: BigInt(config.settings.get("heartbeatIntervalMillis") as number),
      majorityVoteCount: voteMajority(config),
      writeMajorityCount: writeMajority(config),
      votingMembersCount: votersOf(config).length,
      writableVotingMembersCount: writableVoters(config),
      optimes: {
        lastCommittedOpTime: committed,
        lastCommittedWallTime: dateOf(self.committed),
        readConcernMajorityOpTime: committed,
        appliedOpTime: applied,
        durableOpTime: durable,
        writtenOpTime: applied,
        lastAppliedWallTime: dateOf(self.last),
        lastDurableWallTime: dateOf(self.durable),
        lastWrittenWallTime: dateOf(self.last),
      },
      members: status.members.map((member) =>
        this.reaches(member) ? this.describeReachable(member) : this.describeUnreachable(member),
      ),
    });
  }

  /** On the wire the cluster's port stands for the first member while that serves. Otherwise it asks the primary. */
  private idOfClusterPort(needsPrimary: boolean): number {
    const { members, primary } = this.status;
    if (this.call.operation.client.port && !needsPrimary && isServing(members[0])) return members[0].id;
    return primary ?? (members.find(isServing) ?? members.find(({ state }) => state !== "DOWN") ?? members[0]).id;
  }

  /** Describes a stand-in secondary, since the cluster's port goes on serving while the first member is down. */
  private describeStandIn(primaryField: string): ReplyFields {
    const { port, member } = this.call.operation.client;
    if (!port || member || this.self === this.status.members[0]) return {};
    const role = { [primaryField]: false, secondary: true, me: port.addresses.router };
    return { ...role, electionId: undefined, arbiterOnly: undefined, hidden: undefined, tags: undefined };
  }

  /** A member's own port knows the others by their own ports. Any other client is given ports that survive growth. */
  private addressOf(id: number): string | undefined {
    const { topology } = this.call.router;
    const { client } = this.call.operation;
    const addresses = client.port?.addresses ?? topology.addresses;
    const own = addresses?.members.get(`${this.shard}/${id}`);
    if (topology.isSharded || (client.port && directMember(client))) return own;
    if (id === this.status.members[0].id) return addresses?.router;
    return addresses?.setHosts ? addresses.setHosts.get(id) : own;
  }

  /** A new member gets its port a moment after it joins, and until then no driver must hear of it. */
  private hasPort(id: number): boolean {
    return !this.call.operation.client.port || this.addressOf(id) !== undefined;
  }

  private reaches({ state, side }: MemberStatus): boolean {
    return state !== "DOWN" && side === this.self.side;
  }

  private describeSource({ source }: MemberStatus): ReplyFields {
    return { syncSourceHost: source === undefined ? "" : this.hostOf(source), syncSourceId: source ?? -1 };
  }

  private describeUnreachable({ id, failure }: MemberStatus): ReplyFields {
    const stateStr = "(not reachable/healthy)";
    const lastHeartbeatMessage = failure ?? "The member is down or cut off";
    return {
      _id: id,
      name: this.hostOf(id),
      health: 0,
      state: MEMBER_STATES.DOWN,
      stateStr,
      uptime: 0,
      lastHeartbeatMessage,
    };
  }

  private describeReachable(member: MemberStatus): ReplyFields {
    const { id, state, last, durable, electedMs } = member;
    const nowMs = this.call.router.clock.now();
    const progress = {
      optime: describeOpTime(last),
      optimeDurable: describeOpTime(durable),
      optimeDate: dateOf(last),
      optimeDurableDate: dateOf(durable),
      optimeWritten: describeOpTime(last),
      optimeWrittenDate: dateOf(last),
      lastAppliedWallTime: dateOf(last),
      lastDurableWallTime: dateOf(durable),
      lastWrittenWallTime: dateOf(last),
    };
    return {
      _id: id,
      name: this.hostOf(id),
      health: 1,
      state: MEMBER_STATES[state],
      stateStr: state,
      uptime: Math.floor((nowMs - member.startedMs) / 1000),
      ...(state === "ARBITER" ? {} : progress),
      ...this.describeSource(member),
      infoMessage: member.failure ?? "",
      electionTime: electedMs === undefined ? undefined : new Timestamp({ t: Math.floor(electedMs / 1000), i: 1 }),
      electionDate: electedMs === undefined ? undefined : new DateTime(electedMs),
      configVersion: this.status.config.version,
      configTerm: member.term,
      lastHeartbeatMessage: "",
      ...(member === this.self
        ? { self: true }
        : { lastHeartbeat: new DateTime(nowMs), lastHeartbeatRecv: new DateTime(nowMs), pingMs: 0n }),
    };
  }
}

/** Drivers ignore a primary whose election is older than one that they have seen. */
const LAST_ELECTION = "7fffffff7fffffffffffffff";

/**
 * Returns true if `hello` must describe a replica set that exists only in its reply, with all hosts leading to the router.
 *
 * A driver that has found a replica set drops any host that later says it is mongos, and never comes back to it. So
 * once a cluster that was served as a set has grown, drivers' monitors go on being told of a set. The same answer keeps
 * a driver on a forwarded port, which is the only one that it can reach.
 */
export function needsFacade({ router: { topology }, operation: { client, session } }: Call): boolean {
  if (!client.port || directMember(client) || !topology.presentsSet) return false;
  // Handshakes and monitors send no session. An application or a tool that asks does, and learns that there are shards.
  return topology.isSharded ? session.id === undefined : client.port.addresses.setHosts === undefined;
}

export function describeFacade(call: Call, primaryField: string): MaybePromise<ReplyFields> {
  const { router, operation } = call;
  const { addresses, standsFor } = operation.client.port as Port;
  return andThen(router.topology.shards[0].send({ kind: "describeSet" }), ({ config }) => {
    // A driver sends a secondary read only if it knows of a secondary with the right tags. The router then picks the member.
    const others = config.members.filter((member) => isListed(member) && !member.arbiterOnly);
    const isPrimary = standsFor === undefined;
    const { tags } = config.members.find(({ id }) => id === standsFor) ?? config.members[0];
    return {
      hosts: [addresses.router, ...others.flatMap(({ id }) => addresses.setHosts?.get(id) ?? [])],
      setName: presentedSetName(call),
      setVersion: 1,
      [primaryField]: isPrimary,
      secondary: !isPrimary,
      primary: addresses.router,
      tags: tags.size > 0 ? tags : undefined,
      me: isPrimary ? addresses.router : addresses.setHosts?.get(standsFor),
      electionId: isPrimary ? new ObjectId(LAST_ELECTION) : undefined,
      lastWrite: { lastWriteDate: new DateTime(router.clock.now()) },
    };
  });
}
