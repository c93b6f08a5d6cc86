// What the workload was promised, held against what a cluster has after a crash.
import assert from "node:assert/strict";
import { ACCOUNTS, itemOf, OPENING_BALANCE } from "./workload.mjs";

export class Ledger {
  /** By subject: its states in order, and the last of them that was acknowledged, and that was synced. */
  #histories = new Map();
  acknowledged = 0;

  note = ({ subject, state, stage }) => {
    const history = this.#historyOf(subject);
    if (stage === "begun") {
      history.states.push(state);
      return;
    }
    this.acknowledged++;
    history.acknowledged = history.states.length - 1;
    if (stage === "synced") history.synced = history.acknowledged;
  };

  /** `kept` is "acknowledged" or "synced". What is found is where the next run starts from. */
  async verify(client, kept) {
    const found = await readState(client);
    for (const subject of new Set([...found.keys(), ...this.#histories.keys()])) {
      const history = this.#historyOf(subject);
      const allowed = history.states.slice(history[kept]);
      const state = found.get(subject) ?? 0;
      // A batch may have been cut short.
      const isAllowed = subject === "events" ? state >= allowed[0] && state <= allowed.at(-1) : allowed.includes(state);
      assert(isAllowed, `${subject} is at ${state}, and should be at one of ${allowed}`);
      this.#histories.set(subject, { states: [state], acknowledged: 0, synced: 0 });
    }
  }

  /** The promises so far. Later attempts still count as possible. */
  freeze() {
    const marks = new Map(Array.from(this.#histories, ([subject, { acknowledged }]) => [subject, acknowledged]));
    return () => {
      const copy = new Ledger();
      for (const [subject, { states }] of this.#histories) {
        copy.#histories.set(subject, { states: [...states], acknowledged: marks.get(subject) ?? 0, synced: 0 });
      }
      return copy;
    };
  }

  #historyOf(subject) {
    if (!this.#histories.has(subject)) this.#histories.set(subject, { states: [0], acknowledged: 0, synced: 0 });
    return this.#histories.get(subject);
  }
}

/** It also checks what must hold at every moment. */
async function readState(client) {
  const all = (name) => client.db("app").collection(name).find().sort({ _id: 1 }).toArray();
  const [items, events, accounts] = await Promise.all(["items", "events", "accounts"].map(all));
  const total = (field) => accounts.reduce((sum, account) => sum + account[field], 0);
  for (const item of items) assert.deepEqual(item, itemOf(item._id, item.version));
  assert.equal(new Set(items.map(({ _id }) => _id)).size, items.length, "an item is there twice");
  assert(
    events.every(({ _id }, at) => _id === at + 1),
    "the events are no prefix of those written",
  );
  assert.equal(accounts.length, ACCOUNTS);
  assert(!accounts.some(({ memo }) => memo), "a large transaction is half done");
  assert.equal(total("balance"), ACCOUNTS * OPENING_BALANCE, "a transaction is half done");
  return new Map([
    ...items.map(({ _id, version }) => [`item ${_id}`, version]),
    ["events", events.length],
    ["transfers", total("transfers")],
  ]);
}
