// Starting and stopping, which the two kinds of server share.

import { EventEmitter } from "node:events";
import { hasSystemCode } from "../../../bindings/host/system-error.ts";
import { doc } from "../../base/values.ts";
import { Service } from "../service.ts";
import { type Listener, listen } from "../wire/server.ts";
import type { AuthSettings, ExtraUser, Launch } from "./server-options.ts";

export interface Cleanup {
  /** With `false`, the data is still there after the next `start`. Files under a `dbPath` always stay. */
  doCleanup?: boolean;
  force?: boolean;
}

export type State = "new" | "starting" | "running" | "stopped";

export abstract class Lifecycle extends EventEmitter {
  state: State = "new";
  protected listener: Listener | undefined;
  private service: Service | undefined;
  private starting: Promise<void> | undefined;
  private lastPort: number | undefined;

  /** The `auth` option with its defaults, if it is enabled. */
  abstract get auth(): AuthSettings | undefined;

  protected abstract launch(): Launch;

  /** A restart takes the same port again if it can; with `forceSamePort` it must. */
  async start(forceSamePort = false): Promise<void> {
    if (this.starting !== undefined) throw new Error(`The server cannot start, because it is ${this.state}`);
    this.enter("starting");
    this.starting = this.open(forceSamePort).then(
      () => this.enter("running"),
      async (error: unknown) => {
        await this.closeService();
        this.starting = undefined;
        this.enter("stopped");
        throw error;
      },
    );
    await this.starting;
  }

  async stop({ doCleanup = true }: Cleanup = {}): Promise<boolean> {
    await this.starting?.catch(() => {});
    const { listener } = this;
    this.listener = undefined;
    await listener?.close();
    if (doCleanup || this.service?.options.directory !== undefined) await this.closeService();
    if (!listener) return false;
    this.starting = undefined;
    this.enter("stopped");
    return true;
  }

  /** Drops the data that `stop({ doCleanup: false })` kept in memory. */
  async cleanup(_options?: Cleanup): Promise<void> {
    if (this.starting !== undefined) throw new Error("Stop the server before cleaning up");
    await this.closeService();
  }

  async waitUntilRunning(): Promise<void> {
    await (this.starting ?? Promise.reject(new Error("The server has not been started")));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.stop();
  }

  protected uriOf(dbName = "", otherIp?: string): string {
    if (!this.listener) throw new Error(`The server has no address, because it is ${this.state}. Await start() first.`);
    // Callers append a database or options to this address, so it has none of the listener's own.
    const host = otherIp ? `${otherIp}:${this.listener.port}` : new URL(this.listener.uri).host;
    return `mongodb://${host}/${encodeURIComponent(dbName)}`;
  }

  private enter(state: State): void {
    this.state = state;
    this.emit("stateChange", state);
  }

  private async open(forceSamePort: boolean): Promise<void> {
    const { service: options, network, portGeneration } = this.launch();
    const service = this.service ?? (await Service.open(options));
    this.service = service;
    const { auth } = this;
    if (auth) await createUsers(service, auth);
    const door = { ...network, auth: network.auth || auth !== undefined };
    this.listener = await listen(service, { ...door, port: this.lastPort ?? door.port }).catch((error: Error) => {
      if (forceSamePort || portGeneration === false || !hasSystemCode(error.cause, "EADDRINUSE")) throw error;
      return listen(service, { ...door, port: 0 });
    });
    this.lastPort = this.listener.port;
  }

  private async closeService(): Promise<void> {
    const { service } = this;
    this.service = undefined;
    await service?.close();
  }
}

/** Makes the root user and any others that the `auth` option names. */
async function createUsers(service: Service, settings: AuthSettings): Promise<void> {
  const { users } = service;
  if (users.all().length > 0 && !settings.force) return;
  const root: ExtraUser = { createUser: settings.customRootName, pwd: settings.customRootPwd, roles: ["root"] };
  const connection = service.connect();
  try {
    for (const { createUser, database: db = "admin", ...fields } of [root, ...settings.extraUsers]) {
      if (!users.get(createUser, db)) await connection.run({ db, body: doc({ createUser, ...fields }) });
    }
  } finally {
    connection.close();
  }
}
