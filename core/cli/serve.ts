import type { Command } from "commander";
import { open } from "../index.ts";
import { parseParameter } from "../wire/parameters.ts";
import { wholeNumber } from "./arguments.ts";

interface ServeOptions {
  readonly port: number;
  readonly host: string;
  readonly shards?: number;
  readonly members?: number;
  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly setParameter?: string[];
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
  const { port, host, setParameter = [], ...cluster } = options;
  const stopped = stopSignal();
  const client = await open(directory, {
    ...cluster,
    setParameter: Object.fromEntries(setParameter.map(parseParameter)),
  });
  try {
    const { uri } = await client.listen({ port, host });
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
    .option("--host <address>", "the address to listen on", "127.0.0.1")
    .option("--shards <count>", "how many shards; with this the cluster presents itself as mongos", wholeNumber(1))
    .option("--members <count>", "how many members each shard has", wholeNumber(1))
    .option("--cacheSizeMB <size>", "the page cache of the whole cluster", wholeNumber(1))
    .option("--threads <count>", "how many threads run the shards", wholeNumber(0))
    .option("--setParameter <name=value>", "a server parameter; repeatable", (next: string, earlier: string[] = []) => [
      ...earlier,
      next,
    ])
    .action(serve);
}
