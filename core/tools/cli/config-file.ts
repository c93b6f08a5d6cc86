// Reads `serve --config`: mongod's YAML, or its older `name = value` lines.
import { type Command, InvalidArgumentError } from "commander";
import { readOptionFile } from "../../doors/wire/option-values.ts";

type Settings = [name: string, value: unknown][];

/** The option that each of mongod's settings stands for. An option's own name is a setting too. */
const OPTIONS_BY_SETTING = new Map([
  ["net.port", "port"],
  ["net.bindIp", "bind_ip"],
  ["net.bindIpAll", "bind_ip_all"],
  ["net.maxIncomingConnections", "maxConns"],
  ["net.tls.mode", "tlsMode"],
  ["net.tls.certificateKeyFile", "tlsCertificateKeyFile"],
  ["net.tls.certificateKeyFilePassword", "tlsCertificateKeyFilePassword"],
  ["net.tls.CAFile", "tlsCAFile"],
  ["net.tls.CRLFile", "tlsCRLFile"],
  ["net.tls.allowConnectionsWithoutCertificates", "tlsAllowConnectionsWithoutCertificates"],
  ["operationProfiling.slowOpThresholdMs", "slowms"],
  ["processManagement.pidFilePath", "pidfilepath"],
  ["replication.replSetName", "replSet"],
  ["security.authorization", "auth"],
  ["security.keyFile", "keyFile"],
  ["storage.dbPath", "dbpath"],
  ["systemLog.logAppend", "logappend"],
  ["systemLog.path", "logpath"],
  ["systemLog.quiet", "quiet"],
]);

const PARAMETERS_BY_SETTING = new Map([
  ["replication.oplogSizeMB", "oplogSizeMB"],
  ["security.javascriptEnabled", "javascriptEnabled"],
  ["storage.journal.commitIntervalMs", "journalCommitInterval"],
  ["storage.syncPeriodSecs", "syncdelay"],
  ["systemLog.verbosity", "logLevel"],
]);

/** Settings that are accepted with the one value that describes what Shardlite does anyway. */
const FIXED_SETTINGS = new Map<string, unknown>([
  ["processManagement.fork", false],
  ["storage.journal.enabled", true],
  ["systemLog.destination", "file"],
  ["systemLog.logRotate", "rename"],
]);

const SWITCH_WORDS = new Map([
  ["true", true],
  ["enabled", true],
  ["false", false],
  ["disabled", false],
]);

const PARAMETER_PREFIX = "setParameter.";
const ASSIGNMENT = /^\s*([\w.]+)\s*=\s*(.*?)\s*$/;

function flatten(value: unknown, path: string): Settings {
  const isGroup = typeof value === "object" && value !== null && !Array.isArray(value);
  if (!isGroup || path.startsWith(PARAMETER_PREFIX)) return value === null ? [] : [[path, value]];
  return Object.entries(value).flatMap(([name, each]) => flatten(each, path ? `${path}.${name}` : name));
}

async function readSettings(path: string): Promise<Settings> {
  const text = readOptionFile("config file", path);
  const lines = text.split("\n").filter((line) => !/^\s*(#|$)/.test(line));
  const assignments = lines.map((line) => ASSIGNMENT.exec(line.replace(/\s#.*/, "")));
  if (assignments.every((match) => match !== null)) return assignments.map(([, name, value]) => [name, value]);
  const { parseDocument, LineCounter } = await import("yaml");
  const lineCounter = new LineCounter();
  const parsed = parseDocument(text, { lineCounter, prettyErrors: false });
  // The line itself is not shown, since it may have a password.
  const [error] = parsed.errors;
  if (error) throw new Error(`${path}, line ${lineCounter.linePos(error.pos[0]).line}: ${error.message}`);
  const settings = flatten(parsed.toJS(), "");
  if (settings[0]?.[0] === "") throw new Error(`${path} must hold settings by name, such as "net: { port: 27017 }"`);
  return settings;
}

function asAssignment(name: string, value: unknown): string | undefined {
  if (name === "setParameter") return String(value);
  const parameter = name.startsWith(PARAMETER_PREFIX)
    ? name.slice(PARAMETER_PREFIX.length)
    : PARAMETERS_BY_SETTING.get(name);
  return parameter && `${parameter}=${typeof value === "string" ? value : JSON.stringify(value)}`;
}

/** Gives the command the option, unless its command line has it. */
function applySetting(command: Command, name: string, value: unknown): void {
  if (FIXED_SETTINGS.has(name)) {
    if (String(value) === String(FIXED_SETTINGS.get(name))) return;
    throw new InvalidArgumentError(`It can only be ${FIXED_SETTINGS.get(name)}.`);
  }
  if (name === "storage.wiredTiger.engineConfig.cacheSizeGB") {
    applySetting(command, "cacheSizeMB", Math.round(Number(value) * 1024));
    return;
  }
  const key = OPTIONS_BY_SETTING.get(name) ?? name;
  const option = command.options.find((each) => each.attributeName() === key && key !== "config");
  if (!option) throw new InvalidArgumentError("Shardlite has no such setting.");
  if (typeof value === "object") throw new InvalidArgumentError("It takes one value.");
  const text = String(value);
  const parsed = option.isBoolean() ? SWITCH_WORDS.get(text) : (option.parseArg?.(text, undefined) ?? text);
  if (parsed === undefined) throw new InvalidArgumentError("It must be true or false.");
  const rivals = ["host", "bind_ip", "bind_ip_all"].includes(key) ? ["host", "bind_ip", "bind_ip_all"] : [key];
  const isGiven = rivals.some((rival) => ["cli", "env"].includes(command.getOptionValueSource(rival) ?? ""));
  if (!isGiven) command.setOptionValueWithSource(key, parsed, "config");
}

export async function applyConfigFile(command: Command, path: string): Promise<void> {
  const assignments: string[] = [];
  for (const [name, value] of await readSettings(path)) {
    try {
      const assignment = asAssignment(name, value);
      if (assignment) assignments.push(assignment);
      else applySetting(command, name, value);
    } catch (cause) {
      throw new Error(`${path}: ${name}: ${(cause as Error).message}`, { cause });
    }
  }
  if (assignments.length === 0) return;
  command.setOptionValueWithSource(
    "setParameter",
    [...assignments, ...(command.getOptionValue("setParameter") ?? [])],
    "config",
  );
}

const SECRET_OPTION = "tlsCertificateKeyFilePassword";
const CENSORED = "<password>";

interface Tree {
  [name: string]: Tree | string | number | boolean | string[];
}

/** Returns the options that were given, for `getCmdLineOpts`, under mongod's names where it has them. */
export function describeCommandLine(command: Command, argv: readonly string[]): { argv: string[]; parsed: Tree } {
  const settingsByOption = new Map(Array.from(OPTIONS_BY_SETTING, ([setting, option]) => [option, setting]));
  const parsed: Tree = {};
  for (const [key, value] of Object.entries(command.opts())) {
    if (command.getOptionValueSource(key) === "default" || value === undefined) continue;
    const names = (settingsByOption.get(key) ?? key).split(".");
    let group = parsed;
    for (const name of names.slice(0, -1)) {
      group[name] ??= {};
      group = group[name] as Tree;
    }
    group[names[names.length - 1]] = key === SECRET_OPTION ? CENSORED : value;
  }
  const flag = `--${SECRET_OPTION}`;
  const shown = argv.map((word, at) =>
    argv[at - 1] === flag ? CENSORED : word.startsWith(`${flag}=`) ? `${flag}=${CENSORED}` : word,
  );
  return { argv: shown, parsed };
}
