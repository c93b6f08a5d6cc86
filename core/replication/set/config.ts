// A replica set's configuration: reading and checking it, and what follows from it.

import { fail } from "../../base/errors.ts";
import { formatValue } from "../../base/format.ts";
import { type Doc, doc, double, isDoc, isNumeric, isTruthy, toNumber, type Value } from "../../base/values.ts";
import { SystemCollection } from "../../shard/data/documents.ts";
import type { Member } from "../../shard/member.ts";

export interface MemberConfig {
  readonly id: number;
  readonly arbiterOnly: boolean;
  readonly buildIndexes: boolean;
  readonly hidden: boolean;
  readonly priority: number;
  readonly tags: Doc;
  readonly secondaryDelaySecs: number;
  readonly votes: number;
}

export interface SetConfig {
  readonly version: number;
  readonly members: readonly MemberConfig[];
  /** The settings have every default filled in. */
  readonly settings: Doc;
  readonly majorityIsJournaled: boolean;
}

export const CONFIG_NS = "local.system.replset";
export const MAX_MEMBERS = 50;
const MAX_VOTERS = 7;
const MAX_INT32 = 2 ** 31 - 1;
const FIELDS = [
  "_id",
  "version",
  "term",
  "members",
  "protocolVersion",
  "writeConcernMajorityJournalDefault",
  "settings",
];
const MEMBER_FIELDS = "_id host arbiterOnly buildIndexes hidden priority tags secondaryDelaySecs votes".split(" ");

function defaultSettings(): Doc {
  return doc({
    chainingAllowed: true,
    heartbeatIntervalMillis: 2000,
    heartbeatTimeoutSecs: 10,
    electionTimeoutMillis: 10_000,
    catchUpTimeoutMillis: -1,
    catchUpTakeoverDelayMillis: 30_000,
    getLastErrorModes: {},
    getLastErrorDefaults: { w: 1, wtimeout: 0 },
  });
}

function invalid(message: string): never {
  return fail("InvalidReplicaSetConfig", message);
}

function incompatible(message: string): never {
  return fail("NewReplicaSetConfigurationIncompatible", message);
}

export function defaultConfig(memberCount: number): SetConfig {
  const members = Array.from({ length: memberCount }, (_, id) =>
    parseMember(doc(id < MAX_VOTERS ? { _id: id } : { _id: id, votes: 0, priority: 0 })),
  );
  return { version: 1, members, settings: defaultSettings(), majorityIsJournaled: true };
}

export function storedConfig({ dataset }: Member): SetConfig | undefined {
  const [stored] = new SystemCollection(dataset, CONFIG_NS).all();
  return stored && parseConfig(stored);
}

export function parseConfig(given: Doc): SetConfig {
  checkFields(given, FIELDS, "the configuration");
  const members = given.get("members");
  if (!Array.isArray(members) || !members.every(isDoc)) invalid("'members' must be an array of documents");
  if (numberIn(given, "protocolVersion", 1, 1) !== 1) incompatible("protocolVersion must be 1");
  return {
    version: numberIn(given, "version", 1, 1),
    members: members.map(parseMember),
    settings: parseSettings(documentIn(given, "settings")),
    majorityIsJournaled: flagIn(given, "writeConcernMajorityJournalDefault", true),
  };
}

/** Returns the configuration as `replSetGetConfig` shows it or, without `hostOf`, as it is stored. */
export function describeConfig(config: SetConfig, hostOf?: (id: number) => string): Doc {
  return doc({
    version: config.version,
    members: config.members.map(({ id, ...fields }) => ({
      _id: id,
      host: hostOf?.(id),
      ...fields,
      priority: double(fields.priority),
      secondaryDelaySecs: BigInt(fields.secondaryDelaySecs),
    })),
    protocolVersion: 1n,
    writeConcernMajorityJournalDefault: config.majorityIsJournaled,
    settings: config.settings,
  });
}

/** Throws unless the member `self` may put `next` in place of `former`. */
export function checkReconfig(former: SetConfig, next: SetConfig, self: number, force: boolean): void {
  checkWhole(next);
  if (next.version <= former.version) {
    incompatible(`The new configuration's version, ${next.version}, must be greater than ${former.version}`);
  }
  for (const member of next.members) {
    const before = former.members.find(({ id }) => id === member.id);
    const changed = (["arbiterOnly", "buildIndexes"] as const).find((name) => before && before[name] !== member[name]);
    if (changed) incompatible(`'${changed}' of member ${member.id} cannot be changed: remove it and add it again`);
  }
  const own = next.members.find(({ id }) => id === self) ?? fail("NodeNotFound", `Member ${self} cannot remove itself`);
  if (force) return;
  if (own.priority === 0)
    fail("NodeNotElectable", `The primary, member ${self}, must stay electable: step it down first`);
  const [before, after] = [former, next].map((config) => votersOf(config).map(({ id }) => id));
  const changes = [...before, ...after].filter((id) => before.includes(id) !== after.includes(id));
  if (changes.length > 1) incompatible("Without 'force', only one voting member can be added or removed at a time");
}

export function votersOf({ members }: SetConfig): MemberConfig[] {
  return members.filter(({ votes }) => votes > 0);
}

export function voteMajority(config: SetConfig): number {
  return Math.floor(votersOf(config).length / 2) + 1;
}

export function writableVoters(config: SetConfig): number {
  return votersOf(config).filter(({ arbiterOnly }) => !arbiterOnly).length;
}

export function writeMajority(config: SetConfig): number {
  return Math.min(voteMajority(config), writableVoters(config));
}

/** As in MongoDB, it is not where arbiters would let the loss of one member stop all writes. */
export function isMajorityTheDefault(config: SetConfig): boolean {
  const writable = writableVoters(config);
  return writable === votersOf(config).length || writable > voteMajority(config);
}

/** Returns whether the members have, for each tag of the mode, at least so many different values. */
export function satisfiesMode(members: readonly MemberConfig[], mode: Doc): boolean {
  return [...mode].every(([tag, wanted]) => {
    const values = new Set(members.flatMap(({ tags }) => tags.get(tag) ?? []));
    return isNumeric(wanted) && values.size >= toNumber(wanted);
  });
}

export function modeNamed({ settings }: SetConfig, name: string): Doc {
  const mode = (settings.get("getLastErrorModes") as Doc).get(name);
  if (isDoc(mode)) return mode;
  return fail("UnknownReplWriteConcern", `No write concern mode named '${name}' found in replica set configuration`);
}

function checkWhole(config: SetConfig): void {
  const { members, settings } = config;
  if (members.length < 1 || members.length > MAX_MEMBERS) incompatible(`A set has from 1 to ${MAX_MEMBERS} members`);
  if (new Set(members.map(({ id }) => id)).size < members.length) incompatible("Two members have the same _id");
  const voters = votersOf(config).length;
  if (voters < 1 || voters > MAX_VOTERS)
    incompatible(`A set has from 1 to ${MAX_VOTERS} voting members, not ${voters}`);
  if (!members.some(({ priority }) => priority > 0)) incompatible("A set needs a member whose priority is above 0");
  for (const [name, mode] of settings.get("getLastErrorModes") as Doc) {
    if (name === "majority" || !isDoc(mode)) invalid(`Invalid write concern mode '${name}'`);
    for (const tag of mode.keys()) {
      numberIn(mode, tag, 1, 1);
      if (!members.some(({ tags }) => tags.has(tag))) invalid(`No member has the tag '${tag}' of the mode '${name}'`);
    }
  }
}

function parseMember(given: Doc): MemberConfig {
  checkFields(given, MEMBER_FIELDS, "a member");
  if (!given.has("_id")) invalid("Each member needs an _id");
  const arbiterOnly = flagIn(given, "arbiterOnly", false);
  const priority = numberIn(given, "priority", 1, 0, 1000, false);
  const member: MemberConfig = {
    id: numberIn(given, "_id", 0, 0),
    arbiterOnly,
    buildIndexes: flagIn(given, "buildIndexes", true),
    hidden: flagIn(given, "hidden", false),
    priority: arbiterOnly && priority === 1 ? 0 : priority,
    tags: documentIn(given, "tags"),
    secondaryDelaySecs: numberIn(given, "secondaryDelaySecs", 0, 0, 366 * 24 * 3600),
    votes: numberIn(given, "votes", 1, 0, 1),
  };
  if ([...member.tags.values()].some((value) => typeof value !== "string")) invalid("A tag's value must be a string");
  if (arbiterOnly && (member.votes === 0 || member.tags.size > 0))
    invalid("An arbiter must vote, and can have no tags");
  const passiveBy = Object.entries({
    "arbiterOnly=true": arbiterOnly,
    "hidden=true": member.hidden,
    "buildIndexes=false": !member.buildIndexes,
    "secondaryDelaySecs is used": member.secondaryDelaySecs > 0,
    "non-voting (votes:0)": member.votes === 0,
  }).find(([, holds]) => holds);
  if (passiveBy && member.priority > 0) invalid(`priority must be 0 when ${passiveBy[0]}`);
  return member;
}

function parseSettings(given: Doc): Doc {
  const settings = defaultSettings();
  checkFields(given, [...settings.keys(), "replicaSetId"], "the settings");
  for (const [name, initial] of settings) {
    if (typeof initial === "number")
      settings.set(name, numberIn(given, name, initial, name.startsWith("catch") ? -1 : 1));
    else if (typeof initial === "boolean") settings.set(name, flagIn(given, name, initial));
    else if (given.has(name)) settings.set(name, documentIn(given, name));
  }
  const defaults = settings.get("getLastErrorDefaults") as Doc;
  if (formatValue(defaults.get("w") ?? 1) !== "1" || isTruthy(defaults.get("wtimeout"))) {
    fail(5624102, "getLastErrorDefaults cannot be changed: use setDefaultRWConcern");
  }
  return settings;
}

function checkFields(given: Doc, known: readonly string[], what: string): void {
  const other = [...given.keys()].find((name) => !known.includes(name));
  if (other !== undefined) invalid(`'${other}' is not a field of ${what}`);
}

function refuse(name: string, expected: string, value: Value | undefined): never {
  return invalid(`'${name}' must be ${expected}, not ${formatValue(value)}`);
}

function numberIn(given: Doc, name: string, initial: number, min: number, max = MAX_INT32, isWhole = true): number {
  const value = given.get(name) ?? initial;
  const number = isNumeric(value) ? toNumber(value) : Number.NaN;
  if (number >= min && number <= max && (!isWhole || Number.isInteger(number))) return number;
  return refuse(name, `a ${isWhole ? "whole " : ""}number from ${min} to ${max}`, value);
}

function flagIn(given: Doc, name: string, initial: boolean): boolean {
  const value = given.get(name) ?? initial;
  return typeof value === "boolean" || isNumeric(value) ? isTruthy(value) : refuse(name, "true or false", value);
}

function documentIn(given: Doc, name: string): Doc {
  const value = given.get(name) ?? doc();
  return isDoc(value) ? value : refuse(name, "a document", value);
}
