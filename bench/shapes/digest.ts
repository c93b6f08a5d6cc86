import { createHash } from "node:crypto";
import type { Order } from "./shape.ts";

/**
 * Sums that were added in another order differ in their last bits, so a fraction counts to nine digits. It is scaled
 * first, because the averages of round numbers often lie exactly between two roundings.
 */
function describeNumber(number: number): string {
  const whole = Math.round(number);
  return Math.abs(number - whole) < 1e-6 ? String(whole) : `${(number * Math.PI).toPrecision(9)}/π`;
}

function describeList(values: readonly unknown[], isOrdered: boolean, order: Order): string {
  const parts = values.map((value) => describe(value, order));
  return `[${(isOrdered ? parts : parts.sort()).join()}]`;
}

function describe(value: unknown, order: Order): string {
  if (typeof value === "number") return describeNumber(value);
  if (typeof value !== "object" || value === null) return JSON.stringify(value) ?? "undefined";
  if (Array.isArray(value)) return describeList(value, order !== "none", order);
  if (value instanceof Date) return `Date(${value.getTime()})`;
  if (value instanceof Uint8Array) return `Bytes(${createHash("sha1").update(value).digest("hex")})`;
  if ("_bsontype" in value) return `${value._bsontype}(${value})`;
  return `{${Object.entries(value).map(([name, field]) => `${name}:${describe(field, order)}`)}}`;
}

/** Sums up a shape's results, so that those of two engines can be compared without being kept. */
export class Digest {
  private readonly hash = createHash("sha1");
  private readonly order: Order;
  /** How the first result begins, for the report of a difference. */
  excerpt = "";

  constructor(order: Order) {
    this.order = order;
  }

  add(result: unknown): void {
    const { order } = this;
    const text = Array.isArray(result) ? describeList(result, order === "results", order) : describe(result, order);
    this.hash.update(`${text}\n`);
    if (this.excerpt.length <= 2) this.excerpt = text.slice(0, 300);
  }

  finish(): string {
    return this.hash.digest("hex");
  }
}
