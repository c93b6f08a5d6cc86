// The operators that take dates apart, build them, shift them and convert them to and from text.

import { DatePart } from "../../../asm/shared.ts";
import { fail, hasCode } from "../../base/errors.ts";
import { DateTime, type Doc, firstName, isDoc, isNullish, ObjectId, Timestamp, type Value } from "../../base/values.ts";
import {
  addToDate,
  DATE_PARTS,
  dateDifference,
  daysFromCivil,
  daysFromIsoWeek,
  findWeekday,
  isTimeUnit,
  type TimeUnit,
  timeOfDay,
  truncateDate,
} from "../calendar.ts";
import { DAY_MS, findTimeZone, fromLocal, type TimeZone, toLocal, UTC } from "../time-zone.ts";
import { fixedZoneOf, lowerDateDiff, lowerDatePart } from "./date-lowering.ts";
import { compileDateFormat, compileDateParser, ISO_FORMAT, parseDate } from "./date-text.ts";
import { buildObject } from "./generated/objects.ts";
import { expectInteger, expectString, type Result, rememberLast, wrongOperand } from "./operands.ts";
import { type Evaluator, listShape, named, type Operator, type OperatorTable } from "./operator.ts";
import { argumentOf, type Expression } from "./tree.ts";

/** Returns the instant of a date, a timestamp or an ObjectId. */
export function instantOf(value: Result): number | undefined {
  if (value instanceof DateTime) return value.ms;
  if (value instanceof Timestamp) return value.t * 1000;
  // MongoDB reads an ObjectId's seconds as a signed number.
  return value instanceof ObjectId ? ((value.getTimestamp().getTime() / 1000) | 0) * 1000 : undefined;
}

function expectInstant(value: Result, name: string): number {
  return instantOf(value) ?? wrongOperand(16006, `The date given to ${name}`, "a date, timestamp or objectId", value);
}

/** Reads an operand that is usually constant, and then only once. It gives null for null, and `absent` if left out. */
function setting<T>(input: Evaluator | undefined, absent: T, read: (value: Result) => T): (doc: Doc) => T | null {
  if (!input) return () => absent;
  const readValue = rememberLast((value) => (isNullish(value) ? null : read(value)));
  if (input.constant) readValue(input.constant.value);
  return (doc) => readValue(input(doc));
}

function zoneSetting(input: Evaluator | undefined, name: string): (doc: Doc) => TimeZone | null {
  return setting(input, UTC, (value) => findTimeZone(expectString(value, 40517, `${name}'s timezone`)));
}

function unitSetting(input: Evaluator, name: string): (doc: Doc) => TimeUnit | null {
  return setting(input, "day", (value) => {
    const unit = expectString(value, 5439013, `${name}'s unit`);
    return isTimeUnit(unit) ? unit : fail("FailedToParse", `${name}: unknown time unit value: ${unit}`);
  });
}

function weekStartSetting(input: Evaluator | undefined, name: string): (doc: Doc) => number | null {
  const subject = `${name}'s startOfWeek`;
  return setting(input, 0, (value) => {
    return findWeekday(expectString(value, 5439015, subject)) ?? wrongOperand(5439016, subject, "a day's name", value);
  });
}

/** `variant` is set for a part that the engine can take of a date. */
function datePart(part: (local: number) => Value, variant?: DatePart): Operator {
  const operator = named({ required: ["date"], optional: ["timezone"], code: 40535 }, ({ date, timezone }, name) => {
    const zoneOf = zoneSetting(timezone, name);
    return (doc) => {
      const value = date(doc);
      if (isNullish(value)) return null;
      const ms = expectInstant(value, name);
      const zone = zoneOf(doc);
      return zone && part(toLocal(ms, zone));
    };
  });
  return {
    ...operator,
    parse(operand, name, parse) {
      if (isDoc(operand) && !firstName(operand)?.startsWith("$")) return operator.parse(operand, name, parse);
      return { kind: "call", operator: name, args: listShape(1, 1)(operand, name, parse).args, names: ["date"] };
    },
    lower: variant === undefined ? undefined : lowerDatePart(variant),
  };
}

const { year, month, dayOfMonth, isoWeekYear, isoWeek, isoDayOfWeek, hour, minute, second, millisecond } = DATE_PARTS;
const CALENDAR_PARTS = { year, month, day: dayOfMonth, hour, minute, second, millisecond };
const ISO_PARTS = { isoWeekYear, isoWeek, isoDayOfWeek, hour, minute, second, millisecond };
const [CALENDAR_ENTRIES, ISO_ENTRIES] = [Object.entries(CALENDAR_PARTS), Object.entries(ISO_PARTS)];
type PartName = keyof typeof CALENDAR_PARTS | keyof typeof ISO_PARTS;

const dateToParts = named({ required: ["date"], optional: ["timezone", "iso8601"], code: 40520 }, (operands, name) => {
  const zoneOf = zoneSetting(operands.timezone, name);
  return (doc) => {
    const zone = zoneOf(doc);
    const isIso = operands.iso8601 ? operands.iso8601(doc) : false;
    if (!zone || isNullish(isIso)) return null;
    if (typeof isIso !== "boolean") wrongOperand(40521, "$dateToParts's iso8601", "a bool", isIso);
    const date = operands.date(doc);
    if (isNullish(date)) return null;
    const local = toLocal(expectInstant(date, name), zone);
    const parts: Doc = new Map();
    for (const [field, part] of isIso ? ISO_ENTRIES : CALENDAR_ENTRIES) parts.set(field, part(local));
    return parts;
  };
});

const CALENDAR_NAMES = Object.keys(CALENDAR_PARTS).map((name) => Buffer.from(`${name}\0`));

function rawParts(date: Result, zone: TimeZone): Value {
  if (isNullish(date)) return null;
  const local = toLocal(expectInstant(date, "$dateToParts"), zone);
  return buildObject(
    CALENDAR_NAMES,
    CALENDAR_ENTRIES.map((entry) => entry[1](local)),
  );
}

const generateParts: Operator["generate"] = (call, coder, isLazy) => {
  const zone = fixedZoneOf(call);
  if (!isLazy || !zone || argumentOf(call, "iso8601")) return undefined;
  return coder.call(rawParts, coder.value(argumentOf(call, "date") as Expression), coder.datum(zone));
};

/** Positions go in order of significance: the year, two parts that count from 1, and then the time. */
function readPart(value: Result, field: string, position: number): number {
  // Most parts are valid for every position, and need no subject for a message.
  if (typeof value === "number" && value >= 1 && value <= 9999 && Number.isInteger(value)) return value;
  const subject = `$dateFromParts's '${field}'`;
  const part = expectInteger(value, 40515, subject);
  if (position === 0 && (part < 1 || part > 9999)) wrongOperand(40523, subject, "from 1 to 9999", value);
  if (position < 5 && (part < -32768 || part > 32767)) wrongOperand(31034, subject, "from -32768 to 32767", value);
  return part;
}

const PART_NAMES = Object.keys({ ...CALENDAR_PARTS, ...ISO_PARTS }) as PartName[];

const dateFromParts = named({ required: [], optional: [...PART_NAMES, "timezone"], code: 40518 }, (operands, name) => {
  if (!operands.year && !operands.isoWeekYear) fail(40516, "$dateFromParts requires either 'year' or 'isoWeekYear'");
  const fields = Object.keys(operands.year ? CALENDAR_PARTS : ISO_PARTS) as PartName[];
  if (PART_NAMES.some((field) => operands[field] && !fields.includes(field))) {
    fail(40489, "$dateFromParts does not allow mixing natural dates with ISO dates");
  }
  const daysOf = operands.year ? daysFromCivil : daysFromIsoWeek;
  const zoneOf = zoneSetting(operands.timezone, name);
  const given = [3, 4, 5, 6, 0, 1, 2].flatMap((position) => {
    const input = operands[fields[position]];
    return input ? [{ input, position }] : [];
  });
  return (doc) => {
    const parts = [1, 1, 1, 0, 0, 0, 0];
    for (const { input, position } of given) {
      const value = input(doc);
      if (isNullish(value)) return null;
      parts[position] = readPart(value, fields[position], position);
    }
    const zone = zoneOf(doc);
    const local = daysOf(parts[0], parts[1], parts[2]) * DAY_MS + timeOfDay(parts[3], parts[4], parts[5], parts[6]);
    if (!Number.isSafeInteger(local)) fail(159, "$dateFromParts overflowed the range of a date");
    return zone && new DateTime(fromLocal(local, zone));
  };
});

const dateToString = named(
  { required: ["date"], optional: ["format", "timezone", "onNull"], code: 18534 },
  ({ date, format, timezone, onNull }, name) => {
    const inUtc = compileDateFormat(ISO_FORMAT);
    const elsewhere = compileDateFormat(ISO_FORMAT.slice(0, -1));
    const formatOf = setting(format, inUtc, (value) =>
      compileDateFormat(expectString(value, 18533, `${name}'s format`)),
    );
    const zoneOf = zoneSetting(timezone, name);
    return (doc) => {
      const write = formatOf(doc);
      const zone = zoneOf(doc);
      const value = date(doc);
      if (isNullish(value)) return onNull ? onNull(doc) : null;
      if (!write || !zone) return null;
      return (format || zone === UTC ? write : elsewhere)(expectInstant(value, name), zone);
    };
  },
);

const dateFromString = named(
  { required: ["dateString"], optional: ["format", "timezone", "onNull", "onError"], code: 40541 },
  ({ dateString, format, timezone, onNull, onError }, name) => {
    const parserOf = setting(format, parseDate, (value) =>
      compileDateParser(expectString(value, 40684, `${name}'s format`)),
    );
    const zoneOf = zoneSetting(timezone, name);
    return (doc) => {
      const value = dateString(doc);
      const parse = parserOf(doc);
      const zone = zoneOf(doc);
      if (isNullish(value)) return onNull ? onNull(doc) : null;
      try {
        const text = expectString(value, "ConversionFailure", "$dateFromString's dateString");
        return parse && zone && new DateTime(parse(text, zone));
      } catch (error) {
        if (onError && hasCode(error, "ConversionFailure")) return onError(doc);
        throw error;
      }
    };
  },
);

function shifting(direction: number): Operator {
  return named(
    { required: ["startDate", "unit", "amount"], optional: ["timezone"], code: 5166401 },
    (operands, name) => {
      const unitOf = unitSetting(operands.unit, name);
      const zoneOf = zoneSetting(operands.timezone, name);
      const subject = `${name}'s amount`;
      return (doc) => {
        const start = operands.startDate(doc);
        const unit = isNullish(start) ? null : unitOf(doc);
        const amount = unit === null ? null : operands.amount(doc);
        const zone = unit === null || isNullish(amount) ? null : zoneOf(doc);
        if (!unit || !zone) return null;
        const count = direction * expectInteger(amount, 5166405, subject);
        return new DateTime(addToDate(expectInstant(start, name), unit, count, zone));
      };
    },
  );
}

const dateDiff = named(
  { required: ["startDate", "endDate", "unit"], optional: ["timezone", "startOfWeek"], code: 5166302 },
  (operands, name) => {
    const unitOf = unitSetting(operands.unit, name);
    const zoneOf = zoneSetting(operands.timezone, name);
    const weekStartOf = weekStartSetting(operands.startOfWeek, name);
    return (doc) => {
      const start = operands.startDate(doc);
      const end = isNullish(start) ? null : operands.endDate(doc);
      const unit = isNullish(start) || isNullish(end) ? null : unitOf(doc);
      const weekStart = unit === "week" ? weekStartOf(doc) : 0;
      const zone = unit === null || weekStart === null ? null : zoneOf(doc);
      if (!unit || !zone || weekStart === null) return null;
      const difference = dateDifference(expectInstant(start, name), expectInstant(end, name), unit, zone, weekStart);
      return Math.abs(difference) < 2 ** 63 ? BigInt(difference) : fail(5166308, "$dateDiff overflowed");
    };
  },
);

const dateTrunc = named(
  { required: ["date", "unit"], optional: ["binSize", "timezone", "startOfWeek"], code: 5439008 },
  (operands, name) => {
    const unitOf = unitSetting(operands.unit, name);
    const zoneOf = zoneSetting(operands.timezone, name);
    const weekStartOf = weekStartSetting(operands.startOfWeek, name);
    const binSizeOf = setting(operands.binSize, 1, (value) => {
      const size = expectInteger(value, 5439017, "$dateTrunc's binSize");
      return size > 0 ? size : wrongOperand(5439018, "$dateTrunc's binSize", "greater than 0", value);
    });
    return (doc) => {
      const date = operands.date(doc);
      const unit = isNullish(date) ? null : unitOf(doc);
      const binSize = unit && binSizeOf(doc);
      const weekStart = binSize && unit === "week" ? weekStartOf(doc) : 0;
      const zone = binSize === null || weekStart === null ? null : zoneOf(doc);
      if (!unit || !binSize || !zone || weekStart === null) return null;
      return new DateTime(truncateDate(expectInstant(date, name), unit, binSize, zone, weekStart));
    };
  },
);

export const DATE_OPERATORS: OperatorTable = {
  ...Object.fromEntries(
    Object.entries(DATE_PARTS).map(([name, part]) => [
      `$${name}`,
      datePart(part, DatePart[name as keyof typeof DatePart]),
    ]),
  ),
  $isoWeekYear: datePart((local) => BigInt(isoWeekYear(local))),
  $dateToParts: { ...dateToParts, generate: generateParts },
  $dateFromParts: dateFromParts,
  $dateToString: dateToString,
  $dateFromString: dateFromString,
  $dateAdd: shifting(1),
  $dateSubtract: shifting(-1),
  $dateDiff: { ...dateDiff, lower: lowerDateDiff },
  $dateTrunc: dateTrunc,
};
