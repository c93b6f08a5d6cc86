// Who is let in, on all the ports of one listener: how many, over what, and whether they must log in.
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { systemClock } from "../../base/clock.ts";
import { fail } from "../../base/errors.ts";
import type { AccessPolicy } from "../../cluster/router/client.ts";
import type { Counterpart } from "./conversation.ts";
import type { ListenSettings } from "./listen-options.ts";

const HANDSHAKE_MS = 30_000;
/** A few clients past the limit are kept for a moment, so that they can be told why they are refused. */
const MAX_REFUSALS = 32;
const REFUSAL_MS = 2000;

export class Admission {
  private readonly counts = { admitted: 0, refused: 0 };
  private readonly refusal: Counterpart;

  constructor(private readonly settings: ListenSettings) {
    const reason = `The server has reached its limit of ${settings.maxConns} connections (maxConns)`;
    this.refusal = { isStranger: true, run: () => fail("OperationFailed", reason), close: () => {} };
  }

  policyFor(isLocal: boolean): AccessPolicy | undefined {
    const { auth, key } = this.settings;
    return auth ? { isLocal, key } : undefined;
  }

  /** Calls back with the stream to talk on and, if the client is one too many, what answers it. */
  admit(socket: Socket, converse: (stream: Duplex, refusal: Counterpart | undefined) => void): void {
    const { counts, settings } = this;
    const kind = counts.admitted < settings.maxConns ? "admitted" : "refused";
    if (kind === "refused" && counts.refused >= MAX_REFUSALS) {
      socket.destroy();
      return;
    }
    counts[kind]++;
    // This is real time, since it is the network that is waited for.
    const deadline = systemClock.after(kind === "admitted" ? HANDSHAKE_MS : REFUSAL_MS, () => socket.destroy());
    socket.once("close", () => {
      counts[kind]--;
      deadline.cancel();
    });
    const start = (stream: Duplex): void => {
      if (kind === "admitted") deadline.cancel();
      converse(stream, kind === "admitted" ? undefined : this.refusal);
    };
    if (settings.tls) settings.tls.accept(socket, start);
    else start(socket);
  }
}
