// Connections to a cluster's router and members.
import { firstName } from "../../base/values.ts";
import type { Connection } from "../../commands/connection.ts";
import { type Endpoint, overConnection } from "../endpoint.ts";
import type { ConnectOptions, Service } from "../service.ts";
import type { OperationCounts } from "./types.ts";

/** The connections that a status is read by. */
export interface ClusterEndpoints {
  readonly router: Endpoint;
  /**
   * Returns a function for each member of the shard, which connects to it. `host` is the shard's host in `listShards`.
   */
  members(shard: string, host: string): (() => Promise<Endpoint>)[];
  /** The commands that observers in this process have run, by their kind in `opcounters`. */
  readonly sent: Partial<OperationCounts>;
  close(): Promise<void>;
}

interface LoginOptions {
  readonly policy?: ConnectOptions["policy"];
  /** Logs in on each new connection. */
  logIn?(endpoint: Endpoint): Promise<void>;
  readonly sent?: ClusterEndpoints["sent"];
}

const COUNTED_KINDS = new Map<string | undefined, "query" | "getmore">([
  ["find", "query"],
  ["getMore", "getmore"],
]);

/** Opens each endpoint when it is first needed. One that failed to open is tried again. */
export class EndpointCache {
  private readonly opened = new Map<string, Promise<Endpoint>>();

  get(name: string, open: () => Promise<Endpoint>): Promise<Endpoint> {
    const opening = this.opened.get(name) ?? open();
    this.opened.set(name, opening);
    opening.catch(() => this.opened.delete(name));
    return opening;
  }

  async close(): Promise<void> {
    await Promise.allSettled(Array.from(this.opened.values(), async (opening) => (await opening).close()));
  }
}

export async function embeddedEndpoints(
  service: Service,
  { policy, logIn, sent = {} }: LoginOptions = {},
): Promise<ClusterEndpoints> {
  const endpoints = new EndpointCache();
  const connect = async (member?: ConnectOptions["member"]): Promise<Endpoint> => {
    const connection = service.connect({ member, policy });
    const run: Connection["run"] = (request) => {
      const kind = COUNTED_KINDS.get(firstName(request.body)) ?? "command";
      sent[kind] = (sent[kind] ?? 0) + 1;
      return connection.run(request);
    };
    const endpoint = overConnection({ run }, async () => connection.close());
    await logIn?.(endpoint).catch((error) => {
      connection.close();
      throw error;
    });
    return endpoint;
  };
  return {
    router: await endpoints.get("", connect),
    members: (name) =>
      service.topology
        .members()
        .filter(({ shard }) => shard === name)
        .map((member) => () => endpoints.get(`${name}/${member.id}`, () => connect(member))),
    sent,
    close: () => endpoints.close(),
  };
}
