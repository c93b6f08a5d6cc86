// The dashboard's viewers: who they are, the connections that read their status, and what is hidden from them.
import type { Service } from "../service.ts";
import { type ClusterEndpoints, embeddedEndpoints } from "../status/endpoints.ts";
import { observe } from "../status/observer.ts";
import type { ClusterStatus, KeySpan, ShardedCollectionStatus } from "../status/types.ts";
import { Credentials } from "./login.ts";

/** A viewer does not count as local, so the exception that lets a first user be made does not apply. */
const LOGIN_POLICY = { isLocal: false };
const MAX_VIEWERS = 16;

class Viewer {
  private reading: Promise<ClusterStatus> | undefined;

  constructor(
    private readonly endpoints: ClusterEndpoints,
    private readonly credentials?: Credentials,
  ) {}

  /** Logs in again, so that a changed password or a dropped user counts at once. */
  async isStillAuthenticated(): Promise<boolean> {
    const check = this.credentials?.logIn(this.endpoints.router) ?? Promise.resolve();
    return check.then(
      () => true,
      () => false,
    );
  }

  /** Requests that overlap share one reading. */
  status(): Promise<ClusterStatus> {
    this.reading ??= observe(this.endpoints).finally(() => {
      this.reading = undefined;
    });
    return this.reading;
  }

  async close(): Promise<void> {
    await this.reading?.catch(() => {});
    await this.endpoints.close();
  }
}

export class Viewers {
  /** The keys are Authorization headers. Undefined stands for anyone, where no login is needed. */
  private readonly known = new Map<string | undefined, Viewer>();
  private readonly sent: ClusterEndpoints["sent"] = {};
  /** A connection holds one login at a time, so they take turns. */
  private lastAdmission: Promise<unknown> = Promise.resolve();

  constructor(private readonly service: Service) {}

  /** Returns undefined if the header names no user, or has the wrong password. */
  admit(header: string | undefined): Promise<Viewer | undefined> {
    const admission = this.lastAdmission.then(() => this.find(header));
    this.lastAdmission = admission.catch(() => {});
    return admission;
  }

  async close(): Promise<void> {
    await this.lastAdmission;
    for (const header of this.known.keys()) await this.forget(header);
  }

  private async find(header: string | undefined): Promise<Viewer | undefined> {
    const known = this.known.get(header);
    if (await known?.isStillAuthenticated()) return known;
    await this.forget(header);
    const viewer =
      header === undefined
        ? new Viewer(await embeddedEndpoints(this.service, { sent: this.sent }))
        : await this.logIn(header);
    if (viewer) this.known.set(header, viewer);
    if (this.known.size > MAX_VIEWERS) await this.forget(this.known.keys().next().value);
    return viewer;
  }

  private async logIn(header: string): Promise<Viewer | undefined> {
    for (const credentials of Credentials.readingsOf(header)) {
      const admission = { policy: LOGIN_POLICY, logIn: credentials.logIn.bind(credentials), sent: this.sent };
      const endpoints = await embeddedEndpoints(this.service, admission).catch(() => undefined);
      if (endpoints) return new Viewer(endpoints, credentials);
    }
    return undefined;
  }

  private async forget(header: string | undefined): Promise<void> {
    const viewer = this.known.get(header);
    this.known.delete(header);
    await viewer?.close();
  }
}

const HIDDEN = "(hidden)";
const NOTE = "Bounds and queries are hidden. They show at the full address that the dashboard gave when it started.";

function redactSpan<T extends KeySpan>(span: T): T {
  return { ...span, min: HIDDEN, max: HIDDEN };
}

function redactCollection(collection: ShardedCollectionStatus): ShardedCollectionStatus {
  const { chunks, zones, moving, orphaned } = collection;
  return {
    ...collection,
    chunks: chunks.map(redactSpan),
    zones: zones.map(redactSpan),
    moving: moving.map(redactSpan),
    orphaned: orphaned.map(redactSpan),
  };
}

/** Takes the values of documents out of a status: bounds, the commands of slow queries, and errors that quote them. */
export function redact(status: ClusterStatus): ClusterStatus {
  return {
    ...status,
    collections: status.collections.map(redactCollection),
    migrations: status.migrations.map((migration) => ({
      ...migration,
      range: HIDDEN,
      detail: migration.state === "failed" ? HIDDEN : migration.detail,
    })),
    slowQueries: status.slowQueries.map((query) => ({ ...query, command: HIDDEN })),
    gaps: [NOTE, ...status.gaps],
  };
}
