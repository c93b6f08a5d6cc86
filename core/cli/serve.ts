import { type Command, Option } from "commander";
import { open } from "../index.ts";
import type { ListenOptions } from "../wire/options.ts";
import { parseParameter } from "../wire/parameters.ts";
import { wholeNumber } from "./arguments.ts";

interface ServeOptions extends ListenOptions {
  readonly bind_ip?: string;
  readonly bind_ip_all?: boolean;
  readonly shards?: number;
  readonly members?: number;
  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly setParameter?: string[];
  readonly noscripting?: boolean;
}

const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Resolves at the first signal. A second one finds no handler, and ends the process at once. */
function stopSignal(): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => {
      for (const signal of STOP_SIGNALS) process.off(signal, stop);
      resolve();
    };
    for (const signal of STOP_SIGNALS) process.on(signal, stop);
  });
}

async function serve(directory: string | undefined, options: ServeOptions): Promise<void> {
  if (directory?.includes("://")) throw new Error("serve takes a directory, not an address");
  const {
    shards,
    members,
    cacheSizeMB,
    threads,
    setParameter = [],
    noscripting,
    bind_ip,
    bind_ip_all,
    ...network
  } = options;
  const host = bind_ip_all ? "0.0.0.0" : (bind_ip ?? network.host);
  if (noscripting) setParameter.push("javascriptEnabled=false");
  const stopped = stopSignal();
  const client = await open(directory, {
    shards,
    members,
    cacheSizeMB,
    threads,
    setParameter: Object.fromEntries(setParameter.map(parseParameter)),
  });
  try {
    const { uri } = await client.listen({ ...network, host });
    console.log(uri);
    await stopped;
  } finally {
    await client.close();
  }
}

export function defineServe(command: Command): void {
  command
    .description("serve a cluster to MongoDB's drivers and tools, and print its connection string")
    .argument("[directory]", "where the data lives; without it, in memory")
    .option("--port <number>", "the port; 0 is any free one", wholeNumber(0, 65535), 27017)
    .option("--host <addresses>", "the addresses to listen on, with commas between", "127.0.0.1")
    .option("--shards <count>", "how many shards; with this the cluster presents itself as mongos", wholeNumber(1))
    .option("--members <count>", "how many members each shard has", wholeNumber(1))
    .option("--cacheSizeMB <size>", "the page cache of the whole cluster", wholeNumber(1))
    .option("--threads <count>", "how many threads run the shards", wholeNumber(0))
    .option("--noscripting", "refuse $where, $function, $accumulator and mapReduce")
    .option("--setParameter <name=value>", "a server parameter; repeatable", (next: string, earlier: string[] = []) => [
      ...earlier,
      next,
    ])
    .action(serve);
  defineSecurity(command);
}

function defineSecurity(command: Command): void {
  const password = new Option("--tlsCertificateKeyFilePassword <password>", "the password of the server's private key");
  command
    .addOption(new Option("--bind_ip <addresses>", "the same as --host").conflicts("host"))
    .addOption(new Option("--bind_ip_all", "listen on every IPv4 address").conflicts(["host", "bind_ip"]))
    .option("--unixSocket <path>", "a Unix socket to listen on as well")
    .option("--maxConns <count>", "the most connections at one time", wholeNumber(1))
    .option("--auth", "require clients to log in, and enforce their roles")
    .option("--keyFile <file>", "as --auth, and the file's key is the password of __system")
    .option("--allowRemoteWithoutAuth", "listen beyond loopback even without --auth")
    .option("--tlsMode <mode>", "disabled, allowTLS, preferTLS or requireTLS")
    .option("--tlsCertificateKeyFile <file>", "the server's certificate and private key, as PEM")
    .addOption(password.env("SHARDLITE_TLS_KEY_PASSWORD"))
    .option("--tlsCAFile <file>", "require client certificates that these authorities signed")
    .option("--tlsCRLFile <file>", "refuse the client certificates that this list revokes")
    .option("--tlsAllowConnectionsWithoutCertificates", "also admit clients that show no certificate");
}
