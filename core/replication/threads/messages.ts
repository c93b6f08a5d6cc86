// What the router's thread and a shard's thread say to each other.
import type { RequestAndReply, RequestIn } from "../../shard/requests.ts";
import type { FreezeRequest, ImagePurpose, Pieces } from "../image.ts";
import type { Parcel } from "./parcel.ts";

export interface ThreadSetup {
  /** The router's thread holds the directory's lock. Without a directory, the shards are in memory. */
  readonly directory: string | undefined;
  readonly isReadOnly: boolean;
  readonly cacheBytes: number;
  readonly parameters: Parcel;
  readonly clusterTime: SharedArrayBuffer;
  readonly oplogBudget: SharedArrayBuffer;
}

/** These requests are for the thread itself. An image is frozen once, and then read piece by piece. */
export interface ThreadCalls {
  open: RequestAndReply<{ name: string; members: number }>;
  closeShard: RequestAndReply<{ name: string }>;
  resizeCache: RequestAndReply<{ bytes: number }>;
  freeze: RequestAndReply<FreezeRequest<ImagePurpose> & { image: number }>;
  nextPiece: RequestAndReply<{ image: number }, Pieces[ImagePurpose] | undefined>;
  releaseImage: RequestAndReply<{ image: number }>;
  close: RequestAndReply;
}

export type ThreadRequest<K extends keyof ThreadCalls = keyof ThreadCalls> = RequestIn<ThreadCalls, K>;

/** A ShardRequest for the named shard or, without a name, a ThreadRequest. */
export type Posting = [id: number, shard: string | undefined, request: Parcel];

export type Report =
  [kind: "result" | "failure", id: number, outcome: Parcel] | [kind: "log", source: string, line: string];
