// The `serve` command, which takes mongod's options and runs a server until it is told to stop.
import { rmSync, writeFileSync } from "node:fs";
import { type Command, Option } from "commander";
import { toDoc } from "../../doors/api/codec/to-value.ts";
import type { Dashboard } from "../../doors/dashboard/server.ts";
import { Service } from "../../doors/service.ts";
import type { ListenOptions } from "../../doors/wire/listen-options.ts";
import { parseParameter } from "../../doors/wire/option-values.ts";
import { type Listener, listen } from "../../doors/wire/server.ts";
import { integerOption } from "./arguments.ts";
import { applyConfigFile, describeCommandLine } from "./config-file.ts";
import { examples } from "./terminal.ts";

interface NetworkOptions extends ListenOptions {
  readonly dashboard?: boolean;
  readonly dashboardPort?: number;
}

interface ServeOptions extends NetworkOptions {
  readonly bind_ip?: string;
  readonly bind_ip_all?: boolean;
  readonly shards?: number;
  readonly members?: number;
  readonly cacheSizeMB?: number;
  readonly threads?: number;
  readonly setParameter?: string[];
  readonly noscripting?: boolean;
  readonly config?: string;
  readonly dbpath?: string;
  readonly replSet?: string;
  readonly pidfilepath?: string;
  readonly logpath?: string;
  readonly logappend?: boolean;
  readonly quiet?: boolean;
  readonly verbose?: boolean;
  readonly slowms?: number;
  readonly repair?: boolean;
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

async function serve(argument: string | undefined, { config, repair }: ServeOptions, command: Command): Promise<void> {
  if (repair) throw new Error("In place of --repair, run `shardlite repair DIRECTORY DESTINATION`");
  if (argument !== undefined) {
    if (command.getOptionValue("dbpath") !== undefined) throw new Error("Give the directory or --dbpath, not both");
    command.setOptionValueWithSource("dbpath", argument, "cli");
  }
  if (config !== undefined) await applyConfigFile(command, config);
  const { config: _, dbpath, pidfilepath, bind_ip, bind_ip_all, ...options } = command.opts<ServeOptions>();
  const { shards, members, cacheSizeMB, threads, logpath, logappend, slowms, replSet, ...rest } = options;
  const { setParameter = [], noscripting, quiet, verbose, ...network } = rest;
  if (dbpath?.includes("://") || dbpath === "") throw new Error("serve takes a directory, not an address");
  const implied = {
    javascriptEnabled: noscripting ? false : undefined,
    quiet: quiet || undefined,
    logLevel: verbose ? 1 : undefined,
  };
  const parameters = Object.entries(implied).filter(([, value]) => value !== undefined);
  const stopped = stopSignal();
  const service = await Service.open({
    ...{ shards, members, cacheSizeMB, threads: threads || undefined, logpath, logappend, slowms },
    directory: dbpath === ":memory:" ? undefined : dbpath,
    replicaSetName: replSet,
    setParameter: toDoc(Object.fromEntries([...setParameter.map(parseParameter), ...parameters]), {}),
    commandLine: describeCommandLine(command, process.argv.slice(1)),
  });
  const host = bind_ip_all ? "0.0.0.0" : (bind_ip ?? network.host);
  await serveUntil(stopped, service, { ...network, host }, pidfilepath);
}

async function serveUntil(
  stopped: Promise<void>,
  service: Service,
  { dashboard: wantsDashboard, dashboardPort, ...network }: NetworkOptions,
  pidPath?: string,
): Promise<void> {
  const shutDown = new Promise<void>((resolve) => service.onShutdown(resolve));
  // Without a handler, this signal would open Node's debugger.
  process.on("SIGUSR1", () => rotateLog(service));
  let listener: Listener | undefined;
  let dashboard: Dashboard | undefined;
  let writtenPath: string | undefined;
  try {
    listener = await listen(service, network);
    if (wantsDashboard || dashboardPort !== undefined) {
      const { startDashboard } = await import("../../doors/dashboard/server.ts");
      dashboard = await startDashboard(service, { port: dashboardPort }, () =>
        Boolean(network.auth || network.keyFile),
      );
    }
    if (pidPath !== undefined) writeFileSync(pidPath, `${process.pid}\n`);
    writtenPath = pidPath;
    service.cluster.monitor.logger.info("NETWORK", 23016, "Waiting for connections", { port: listener.port });
    console.log(listener.uri);
    if (dashboard) console.log(`Dashboard: ${dashboard.url}`);
    await Promise.race([stopped, shutDown]);
  } finally {
    try {
      await Promise.all([listener?.close(), dashboard?.close()]);
    } finally {
      await service.close();
    }
    if (writtenPath !== undefined) rmSync(writtenPath, { force: true });
  }
}

function rotateLog(service: Service): void {
  try {
    service.cluster.monitor.rotateLog();
  } catch (error) {
    service.cluster.monitor.logger.error("CONTROL", 23168, "Log rotation failed", { error: (error as Error).message });
  }
}

export function defineServe(command: Command): void {
  command
    .description("serve a cluster to MongoDB's drivers and tools, and print its connection string")
    .argument("[directory]", "where the data lives; without it, in memory")
    .option("--port <number>", "the port; 0 is any free one", integerOption(0, 65535), 27017)
    .option("--host <addresses>", "the addresses to listen on, with commas between", "127.0.0.1")
    .option("--publicAddress <host[:port]>", "the public name under which clients reach it, as behind a forwarded port")
    .option(
      "--shards <count>",
      "how many shards a new cluster has; it then presents itself as mongos",
      integerOption(1),
    )
    .option("--members <count>", "how many members each shard of a new cluster has", integerOption(1))
    .option("--cacheSizeMB <size>", "the page cache of the whole cluster", integerOption(1))
    .option("--threads <count>", "how many threads run the shards", integerOption(0))
    .option("--dashboard", "also serve a live, read-only dashboard on loopback, and print its address")
    .option("--dashboardPort <number>", "the same, on this port rather than any free one", integerOption(0, 65535))
    .option("--noscripting", "refuse $where, $function, $accumulator and mapReduce")
    .option("--setParameter <name=value>", "a server parameter; repeatable", (next: string, earlier: string[] = []) => [
      ...earlier,
      next,
    ])
    .option("-f, --config <file>", "a file of these options, in mongod's format; the command line wins")
    .option("--dbpath <directory>", "the same as the argument")
    .option("--replSet <name>", "the name under which a cluster without shards presents itself")
    .option("--pidfilepath <file>", "a file that holds the process id while the server runs")
    .option("--logpath <file>", "write the log there; SIGUSR1 and logRotate start a new file")
    .option("--logappend", "add to the log file, where otherwise an earlier one is renamed")
    .option("--quiet", "leave connections out of the log")
    .option("-v, --verbose", "log every command")
    .option("--slowms <ms>", "log the commands that take this long (default: 100)", integerOption(0, 2 ** 31 - 1))
    .addOption(new Option("--repair").hideHelp())
    .addHelpText("after", examples(["serve ./data --shards 3 --dashboard", "serve --port 0 --members 3"]))
    .action(serve);
  defineSecurity(command);
}

function defineSecurity(command: Command): void {
  const password = new Option("--tlsCertificateKeyFilePassword <password>", "the password of the server's private key");
  command
    .addOption(new Option("--bind_ip <addresses>", "the same as --host").conflicts("host"))
    .addOption(new Option("--bind_ip_all", "listen on every IPv4 address").conflicts(["host", "bind_ip"]))
    .option("--unixSocket <path>", "a Unix socket to listen on as well")
    .option("--maxConns <count>", "the most connections at one time", integerOption(1))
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
