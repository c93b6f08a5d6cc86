// The five questions of ClickHouse's JSONBench, each as a pipeline and as SQL.
import type { Document } from "mongodb";
import { LIKE, POST, REPOST } from "./events.ts";

export interface Question {
  readonly name: string;
  readonly pipeline: Document[];
  readonly sql: string;
  /** Returns a result's values as the SQL lists them. The first decides the order of the rows. */
  row(result: Document): unknown[];
}

const CREATED = { kind: "commit", "commit.operation": "create" };
const CREATED_SQL = "kind = 'commit' AND commit.operation = 'create'";
const TIME = { $toDate: { $divide: ["$time_us", 1000] } };
const TIME_SQL = "epoch_ms(time_us // 1000)";
const POST_TIMES = [{ $match: { ...CREATED, "commit.collection": POST } }, { $project: { user: "$did", time: TIME } }];
const POSTS_SQL = `FROM events WHERE ${CREATED_SQL} AND commit.collection = '${POST}'`;

export const QUESTIONS: readonly Question[] = [
  {
    name: "Events of each type",
    pipeline: [{ $group: { _id: "$commit.collection", count: { $sum: 1 } } }, { $sort: { count: -1 } }],
    sql: "SELECT count(*) AS n, commit.collection AS type FROM events GROUP BY type ORDER BY n DESC",
    row: ({ count, _id }) => [count, _id],
  },
  {
    name: "Users of each type",
    pipeline: [
      { $match: CREATED },
      { $group: { _id: "$commit.collection", count: { $sum: 1 }, users: { $addToSet: "$did" } } },
      { $project: { type: "$_id", count: 1, users: { $size: "$users" } } },
      { $sort: { count: -1 } },
    ],
    sql: `SELECT count(*) AS n, commit.collection AS type, count(DISTINCT did)
          FROM events WHERE ${CREATED_SQL} GROUP BY type ORDER BY n DESC`,
    row: ({ count, type, users }) => [count, type, users],
  },
  {
    name: "Events in each hour",
    pipeline: [
      { $match: { ...CREATED, "commit.collection": { $in: [POST, REPOST, LIKE] } } },
      { $project: { type: "$commit.collection", hour: { $hour: TIME } } },
      { $group: { _id: { type: "$type", hour: "$hour" }, count: { $sum: 1 } } },
      { $sort: { "_id.hour": 1, "_id.type": 1 } },
    ],
    sql: `SELECT hour(${TIME_SQL}) AS h, commit.collection AS type, count(*)
          FROM events WHERE ${CREATED_SQL} AND commit.collection IN ('${POST}', '${REPOST}', '${LIKE}')
          GROUP BY h, type ORDER BY h, type`,
    row: ({ _id, count }) => [_id.hour, _id.type, count],
  },
  {
    name: "The first three to post",
    pipeline: [
      ...POST_TIMES,
      { $group: { _id: "$user", first: { $min: "$time" } } },
      { $sort: { first: 1 } },
      { $limit: 3 },
    ],
    sql: `SELECT min(${TIME_SQL}) AS earliest, did ${POSTS_SQL} GROUP BY did ORDER BY earliest LIMIT 3`,
    row: ({ first, _id }) => [first, _id],
  },
  {
    name: "The three who posted longest",
    pipeline: [
      ...POST_TIMES,
      { $group: { _id: "$user", first: { $min: "$time" }, last: { $max: "$time" } } },
      { $project: { span: { $dateDiff: { startDate: "$first", endDate: "$last", unit: "millisecond" } } } },
      { $sort: { span: -1 } },
      { $limit: 3 },
    ],
    sql: `SELECT date_diff('millisecond', min(${TIME_SQL}), max(${TIME_SQL})) AS span, did
          ${POSTS_SQL} GROUP BY did ORDER BY span DESC LIMIT 3`,
    row: ({ span, _id }) => [span, _id],
  },
];
