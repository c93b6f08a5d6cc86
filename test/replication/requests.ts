// Lets a test watch or replace one kind of request to a shard, and reach the data of a shard of one member.
import { type Mock, vi } from "vitest";
import type { MaybePromise } from "../../core/base/pace.ts";
import type { ReplyTo, RequestKind, Shard, ShardRequest } from "../../core/replication/shard.ts";
import type { SingleShard } from "../../core/replication/single-shard.ts";
import type { Dataset } from "../../core/shard/data/dataset.ts";

type Handler<K extends RequestKind> = (request: ShardRequest<K>) => MaybePromise<ReplyTo<K>>;

/** Returns a mock that gets the shard's requests of that kind. Unless it is told otherwise, it passes them on. */
export function spyOnRequests<K extends RequestKind>(shard: Shard, kind: K): Mock<Handler<K>> {
  const send = shard.send.bind(shard);
  const spy = vi.fn(send);
  shard.send = (request) => ((request.kind as RequestKind) === kind ? spy : send)(request);
  return spy as Mock<Handler<K>>;
}

export function datasetOf(shard: Shard): Dataset {
  return (shard as SingleShard).logged.member.dataset;
}
