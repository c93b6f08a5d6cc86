// A served cluster that requires logging in, and the official driver's clients of it.
import { type Document, MongoClient, type MongoClientOptions } from "mongodb";
import { onTestFinished } from "vitest";
import type { ServiceOptions } from "../../../core/commands/command.ts";
import { Service } from "../../../core/doors/service.ts";
import type { ListenOptions } from "../../../core/doors/wire/listen-options.ts";
import { listen } from "../../../core/doors/wire/server.ts";
import { Cluster } from "../../cluster/router/cluster.ts";

export const UNAUTHORIZED = 13;
export const AUTHENTICATION_FAILED = 18;
export const PASSWORD = "correct horse";

export type Role = string | { role: string; db: string };

export interface Served {
  readonly service: Service;
  /** The embedded door. */
  readonly trusted: Cluster;
  readonly uri: string;
  readonly port: number;
  /** Creates a user in `admin`, and gives a client that logs in as them. */
  user(name: string, ...roles: Role[]): Promise<MongoClient>;
}

export function inApp(role: string): Role {
  return { role, db: "app" };
}

export function clientOf(uri: string, options: MongoClientOptions = {}): MongoClient {
  const client = new MongoClient(uri, { serverSelectionTimeoutMS: 5000, maxPoolSize: 1, ...options });
  onTestFinished(() => client.close());
  return client;
}

export function as(username: string, password = PASSWORD): MongoClientOptions {
  return { auth: { username, password } };
}

export async function serve(options: ListenOptions = { auth: true }, cluster: ServiceOptions = {}): Promise<Served> {
  const service = await Service.open(cluster);
  onTestFinished(() => service.close());
  const { uri, port, close } = await listen(service, options);
  onTestFinished(close);
  const trusted = new Cluster(service);
  const user = async (name: string, ...roles: Role[]): Promise<MongoClient> => {
    await trusted.run({ createUser: name, pwd: PASSWORD, roles, mechanisms: ["SCRAM-SHA-256"] }, "admin");
    return clientOf(uri, as(name));
  };
  return { service, trusted, uri, port, user };
}

/** The error's code, or "ok". */
export function outcome(work: Promise<unknown>): Promise<number | string> {
  return work.then(
    () => "ok",
    (error) => error.code ?? error.name,
  );
}

export function attempt(client: MongoClient, db: string, command: Document): Promise<number | string> {
  return outcome(client.db(db).command(command));
}
