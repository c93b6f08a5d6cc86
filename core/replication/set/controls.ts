// What administrators and tests do to a set: reconfigure it, change its primary, stop its members or part them.
import { DatabaseError, fail, hasCode, shutdownError } from "../../base/errors.ts";
import { type Doc, doc } from "../../base/values.ts";
import { SystemCollection } from "../../shard/data/documents.ts";
import type { LoggedMember } from "../logged-member.ts";
import { CONFIG_NS, checkReconfig, describeConfig, type SetConfig } from "./config.ts";
import type { Elections } from "./elections.ts";
import type { Group } from "./group.ts";
import { Replica } from "./replica.ts";
import type { Replicator } from "./replicator.ts";
import { type Control, isMemberAction } from "./state.ts";
import { COMMITTED } from "./write-concern.ts";

type Action<Kind> = Control & { readonly kind: Kind };

export function requirePrimary(replica: Replica): Replica {
  return replica.member && replica.isPrimary ? replica : fail("NotWritablePrimary", "not primary");
}

export class Controls {
  private isReconfiguring = false;
  /** A member's files are closed, opened or deleted by one call at a time. */
  private lastChange: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly group: Group,
    private readonly replicator: Replicator,
    private readonly elections: Elections,
    /** Makes the member one of the set. */
    private readonly admit: (replica: Replica, member: LoggedMember) => void,
  ) {}

  async run(control: Control): Promise<void> {
    const { group, replicator } = this;
    if (control.kind === "stopWaiting") return this.stopWaiting();
    if (control.kind === "settle") return this.settle();
    if (control.kind === "elect") return this.elections.act().then(() => this.settle());
    // Whatever comes next, majority reads need a committed state to fall back on.
    if (["partition", "hold", "lock", "stop"].includes(control.kind)) await this.commitSoFar();
    try {
      if (control.kind === "partition") return this.partition(control.sides);
      const replica = control.member === undefined ? group.primary : group.require(control.member);
      await this.runOn(replica ?? fail("NotWritablePrimary", `${group.home.name} has no primary`), control);
    } finally {
      if (!group.closeReason) group.onChange();
      replicator.round();
    }
  }

  /** Each running member keeps the configuration. The one of the highest version counts when the set is opened. */
  storeConfig(): void {
    const { config, replicas, home } = this.group;
    for (const replica of replicas) {
      if (!replica.running || replica.isLocked || replica.storedVersion >= config.version) continue;
      if (config.version === 1 && config.members.length === 1) continue;
      const { dataset } = replica.member;
      const stored: Doc = new Map([...doc({ _id: home.name }), ...describeConfig(config)]);
      try {
        new SystemCollection(dataset, CONFIG_NS, dataset.commit).put(stored);
        replica.storedVersion = config.version;
      } catch (error) {
        this.replicator.fail(replica, error);
      }
    }
  }

  /** Resolves once no member's files are being opened or closed. */
  async whenIdle(): Promise<void> {
    await this.lastChange;
    await this.elections.inTurn(async () => undefined);
  }

  /** Ends the waits for the set, and the writes that wait for a locked member. */
  private stopWaiting(): void {
    this.group.stopWaiting();
    for (const { running } of this.group.replicas) running?.lock.stopWaiting();
  }

  private async settle(): Promise<void> {
    await this.whenIdle();
    await this.replicator.settle();
  }

  /** Waits until a majority has the writes so far. It does not wait for those that come meanwhile. */
  private async commitSoFar(): Promise<void> {
    const { group, replicator } = this;
    const { primary } = group;
    if (!primary) return;
    const target = primary.last;
    replicator.round(true);
    const isDone = (): boolean =>
      !primary.isPrimary || !replicator.isFollowedClosely(primary) || group.satisfies(primary, target, COMMITTED);
    await group.until(() => isDone() || undefined, { needsSync: true });
  }

  private async runOn(replica: Replica, control: Control): Promise<void> {
    if (isMemberAction(control)) return replica.logged.act(control, replica.task?.done);
    switch (control.kind) {
      case "reconfig":
        return this.reconfigure(replica, control);
      case "stepDown":
        return this.stepDown(replica, control);
      case "stepUp":
        this.replicator.round();
        if (replica.member && (replica.isPrimary || (await this.elections.elect(replica)))) return;
        return fail("CommandFailed", "Election failed.");
      case "freeze":
        if (replica.member && replica.isPrimary) fail("NotSecondary", "cannot freeze node when primary");
        replica.frozenUntilMs = this.group.home.clock.now() + control.seconds * 1000;
        return;
      case "maintenance":
        if (replica.member && replica.isPrimary) fail("NotSecondary", "primaries can't modify maintenance mode");
        if (!control.isOn && replica.maintenanceCount === 0) fail("OperationFailed", "already out of maintenance mode");
        replica.maintenanceCount += control.isOn ? 1 : -1;
        return;
      case "syncFrom":
        return this.syncFrom(replica, this.group.require(control.source));
      case "hold":
      case "release":
        replica.isHeld = control.kind === "hold";
        return;
      case "stop":
      case "crash":
      case "restart":
      case "wipe":
        return this.inTurn(() => this.cycle(replica, control.kind));
    }
  }

  private inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.lastChange.then(() =>
      this.group.closeReason ? Promise.reject(this.group.closeReason) : change(),
    );
    this.lastChange = done.catch(() => undefined);
    return done;
  }

  private partition(sides: readonly (readonly number[])[]): void {
    const named = sides.flat().map((id) => this.group.require(id));
    if (new Set(named).size < named.length) fail("BadValue", "A member can be on only one side of a partition");
    for (const replica of this.group.replicas) replica.side = sides.findIndex((side) => side.includes(replica.id));
  }

  private syncFrom(replica: Replica, source: Replica): void {
    if (replica.member && (replica.isPrimary || replica.config.arbiterOnly)) {
      fail("NotSecondary", `${replica.isPrimary ? "primaries" : "arbiters"} don't sync`);
    }
    if (source === replica) fail("InvalidOptions", "I cannot sync from myself");
    if (source.config.arbiterOnly) fail("InvalidOptions", `Cannot sync from member ${source.id}: it is an arbiter`);
    if (replica.config.buildIndexes && !source.config.buildIndexes) {
      fail("InvalidOptions", `Cannot sync from member ${source.id}: it does not build indexes`);
    }
    if (!source.reaches(replica)) fail("HostUnreachable", `I cannot reach the requested member: ${source.id}`);
    for (let next: Replica | undefined = source; next; ) {
      if (next === replica) fail("InvalidOptions", `Member ${source.id} syncs from this one`);
      const { preferredSource }: Replica = next;
      next = this.group.replicas.find(({ id }) => id === preferredSource);
    }
    replica.preferredSource = source.id;
  }

  private async cycle(replica: Replica, kind: Control["kind"]): Promise<void> {
    const { group, elections } = this;
    if (!group.replicas.includes(replica)) return;
    if (kind === "wipe" && !group.freshest((other) => other !== replica) && !replica.config.arbiterOnly) {
      fail("IllegalOperation", `No other member of ${group.home.name} is running with a copy of its data`);
    }
    if (replica.running) {
      const successor = replica.isPrimary && kind !== "crash" ? elections.successorOf(replica) : undefined;
      const member = replica.stop(shutdownError());
      group.onChange();
      if (kind === "crash") return member.abandon();
      await member.close();
      if (successor) await elections.elect(successor);
    }
    if (kind === "stop" || kind === "crash") return;
    if (kind === "wipe") group.home.remove(replica.id);
    const { term } = replica;
    this.admit(replica, await group.home.open(replica.id));
    replica.term = Math.max(replica.term, term);
  }

  private async stepDown(primary: Replica, control: Action<"stepDown">): Promise<void> {
    const { group, replicator, elections } = this;
    const { seconds, catchUpSeconds, force, operationId } = control;
    requirePrimary(primary);
    const error = (): DatabaseError =>
      new DatabaseError("ExceededTimeLimit", "No electable secondaries caught up. Use 'force' to step down anyway.");
    const look = (): Replica | undefined => {
      const isSafe = group.satisfies(requirePrimary(primary), primary.last, { w: "majority", isJournaled: false });
      const successor = isSafe ? elections.successorOf(primary) : undefined;
      if (successor) primary.stepDown();
      return successor;
    };
    replicator.round();
    let successor = look();
    try {
      if (!successor && catchUpSeconds === 0) throw error();
      successor ??= await group.until(look, { operationId, timeout: { ms: catchUpSeconds * 1000, error } });
    } catch (failure) {
      if (!force || !hasCode(failure, "ExceededTimeLimit")) throw failure;
      requirePrimary(primary).stepDown();
    }
    primary.frozenUntilMs = group.home.clock.now() + seconds * 1000;
    if (successor) await elections.elect(successor);
  }

  private async reconfigure(replica: Replica, { config, force, operationId }: Action<"reconfig">): Promise<void> {
    const { group, replicator } = this;
    if (replica.member && !force) requirePrimary(replica);
    if (this.isReconfiguring) fail("ConfigurationInProgress", "Another reconfiguration is in progress");
    checkReconfig(group.config, config, replica.id, force);
    this.isReconfiguring = true;
    try {
      if (!force) {
        // The next majority overlaps only with this one, which must therefore have all that an earlier one committed.
        const target = replica.last;
        const isReady = (): boolean => group.satisfies(requirePrimary(replica), target, COMMITTED);
        replicator.round(true);
        await group.until(() => isReady() || undefined, { operationId, needsSync: true });
      }
      await this.inTurn(() => this.install(replica, config, force));
    } finally {
      this.isReconfiguring = false;
    }
  }

  private async install(replica: Replica, config: SetConfig, force: boolean): Promise<void> {
    const { group } = this;
    const added = new Map<number, LoggedMember>();
    const removed = group.replicas.filter(({ id }) => !config.members.some((member) => member.id === id));
    let closing: Promise<unknown> | undefined;
    try {
      for (const { id } of config.members.filter((member) => !group.replicas.some((each) => each.id === member.id))) {
        group.home.remove(id);
        added.set(id, await group.home.open(id));
      }
      await this.elections.inTurn(async () => {
        if (replica.member && !force) requirePrimary(replica);
        const reason = new DatabaseError("InterruptedAtShutdown", "The member has been removed");
        // Their files are deleted, so a failure to close them does not matter.
        closing = Promise.allSettled(removed.map((each) => each.running && each.stop(reason).close()));
        this.switchTo(config, replica.side, added);
        added.clear();
        await Promise.all(group.replicas.map(({ running }) => running?.member.dataset.store.sync()));
      });
    } finally {
      for (const member of added.values()) member.abandon();
      await closing;
    }
    for (const { id } of removed) group.home.remove(id);
  }

  private switchTo(config: SetConfig, side: number, added: ReadonlyMap<number, LoggedMember>): void {
    const { group } = this;
    group.configure(config);
    group.replicas = config.members.map((member) => {
      const replica = group.replicas.find(({ id }) => id === member.id) ?? Object.assign(new Replica(member), { side });
      replica.config = member;
      if (replica.isPrimary && member.priority === 0) replica.stepDown();
      return replica;
    });
    for (const [id, member] of added) this.admit(group.require(id), member);
    group.onChange();
  }
}
