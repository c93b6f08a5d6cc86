import { MongoServerError } from "mongodb";
import { isRetryableReadError } from "mongodb/lib/error.js";
import { expect, test } from "vitest";
import { ErrorCategory, ErrorCode } from "../../core/base/error-codes.ts";
import { DatabaseError, hasCategory } from "../../core/base/errors.ts";

test("the retryable codes are those that the official driver retries", () => {
  const retried = Object.values(ErrorCode).filter((code) => isRetryableReadError(new MongoServerError({ code })));
  expect(new Set(ErrorCategory.retryable)).toEqual(new Set(retried));
});

test("a shard without a primary is a failover, but no reason for a driver to retry", () => {
  const error = new DatabaseError("FailedToSatisfyReadPreference", "no primary");
  expect([hasCategory(error, "failover"), hasCategory(error, "retryable")]).toEqual([true, false]);
});
