// Makes a commit that takes many slices appear at once.
//
// Its changes go into a stage: a private copy-on-write view of the member's data, with its own end of the oplog. Until
// the stage is published, readers, backups, checkpoints, secondaries and recovery see none of it. A stage can be
// published only if the main dataset has not changed, so the caller holds other writers back. If one slips by, the
// stage is built again.
import { andThen, release } from "../../base/pace.ts";
import type { Dataset } from "../data/dataset.ts";
import type { Observer } from "../data/observer.ts";
import type { Steps } from "../job.ts";
import type { OpenReads } from "../read/open-reads.ts";
import { Query } from "../read/query.ts";
import type { TransactionName } from "./messages.ts";

/** The transaction that a primary stages. A secondary repeats oplog entries, and has no plan and no observers. */
export interface StagePlan {
  readonly name: TransactionName;
  /** The transaction's changes make this many oplog entries. */
  readonly writes: number;
  readonly namespaces: ReadonlySet<string>;
}

/** An observer that writes to the dataset, and so must write to the stage. Others are told after the publication. */
export interface StagingObserver extends Observer {
  observeStage(stage: StagedCommit, plan: StagePlan): Observer;
}

function isStaging(observer: Observer): observer is StagingObserver {
  return "observeStage" in observer;
}

export class StagedCommit {
  readonly dataset: Dataset;
  /** These callbacks run in the step that publishes the stage. */
  readonly onPublish: (() => void)[] = [];
  /** These callbacks run once the stage has been published or given up. */
  readonly onEnd: (() => void)[] = [];
  /** Writes to the stage that are too long to join the step that asks for them. Each gets a step of its own, in order. */
  readonly deferred: (() => void)[] = [];
  private readonly postponed: (() => void)[] = [];
  private before: Dataset | undefined;

  constructor(
    private readonly main: Dataset,
    private readonly reads: OpenReads,
    private readonly plan: StagePlan | undefined,
  ) {
    this.dataset = main.stage();
    if (!plan) return;
    for (const observer of main.observers) {
      this.dataset.observers.add(isStaging(observer) ? observer.observeStage(this, plan) : this.postponing(observer));
    }
  }

  get isCurrent(): boolean {
    return this.main.store.canPublish(this.dataset.view);
  }

  /**
   * Returns the dataset for a read that starts now. It is a snapshot if the stage may change the collection, because on
   * the main dataset the read's later slices would see half a commit.
   */
  datasetForRead(ns: string): Dataset {
    if (this.plan && !this.plan.namespaces.has(ns)) return this.main;
    this.before ??= this.main.snapshot();
    return this.before;
  }

  *fill(work: Steps<void>): Steps<void> {
    for (const wait of work) {
      yield wait;
      for (const write of this.deferred.splice(0)) yield void write();
    }
    for (const write of this.deferred.splice(0)) yield void write();
  }

  /** Makes all changes visible in the first step, and ends once they survive the process. The stage must be current. */
  *publish(): Steps<void> {
    const { main } = this;
    let saved: Promise<void> | undefined;
    try {
      saved = main.publish(this.dataset);
    } finally {
      this.end();
    }
    for (const { runtime } of main.collections) runtime.writes++;
    for (const callback of this.onPublish) callback();
    for (const tell of this.postponed) yield void tell();
    if (saved !== undefined) yield saved;
  }

  /** Calling this again does no harm. */
  end(): void {
    const { before, reads } = this;
    this.before = undefined;
    this.dataset.release();
    for (const callback of this.onEnd.splice(0)) callback();
    if (!before) return;
    const readers = reads.all().filter((read) => read instanceof Query && read.context.dataset === before);
    release(() => andThen(reads.whenAllEnded(readers), () => before.release()));
  }

  private postponing(observer: Observer): Observer {
    const { postponed } = this;
    return {
      inserted: (...change: Parameters<Observer["inserted"]>) => postponed.push(() => observer.inserted(...change)),
      replaced: (...change: Parameters<Observer["replaced"]>) => postponed.push(() => observer.replaced(...change)),
      deleted: (...change: Parameters<Observer["deleted"]>) => postponed.push(() => observer.deleted(...change)),
    };
  }
}

/** A member builds one stage at a time. */
export class Stages {
  active: StagedCommit | undefined;

  constructor(
    private readonly main: Dataset,
    private readonly reads: OpenReads,
  ) {}

  /** Returns a stage that has the work's changes and is current. The caller publishes it or ends it. */
  *build(plan: StagePlan | undefined, work: (stage: StagedCommit) => Steps<void>): Steps<StagedCommit> {
    for (;;) {
      this.main.view.checkWritable();
      const stage = new StagedCommit(this.main, this.reads, plan);
      this.active = stage;
      stage.onEnd.push(() => {
        if (this.active === stage) this.active = undefined;
      });
      let isReady = false;
      try {
        yield* stage.fill(work(stage));
        isReady = stage.isCurrent;
        if (isReady) return stage;
      } finally {
        if (!isReady) stage.end();
      }
    }
  }
}
