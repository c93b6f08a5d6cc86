import { expect, test } from "vitest";
import type { ReaderOptions } from "../../../core/tools/readers/reader.ts";
import { read } from "../support.ts";

const CLEAN = 'zip,name,price\n01001,"Zoë, €",1234.5\n10001,Ann,2\n';
const EXPECTED = ['{"zip":"01001","name":"Zoë, €","price":1234.5}', '{"zip":"10001","name":"Ann","price":2.0}'];
const day = (text: string): string => `{"$date":"${text}T00:00:00.000Z"}`;

test.each<[string, string | Buffer]>([
  ["the clean file", CLEAN],
  ["a BOM and CRLF", `\ufeff${CLEAN.replaceAll("\n", "\r\n")}`],
  ["CR alone", CLEAN.replaceAll("\n", "\r")],
  ["UTF-16", Buffer.from(`\ufeff${CLEAN}`, "utf16le")],
  ["Windows-1252", Buffer.from(CLEAN.replace("€", "\x80"), "latin1")],
  ["semicolons and decimal commas", "zip;name;price\n01001;Zoë, €;1.234,5\n10001;Ann;2"],
  ["tabs", "zip\tname\tprice\n01001\tZoë, €\t1,234.5\n10001\tAnn\t2"],
  ["a title and empty rows", `Prices,,\nMade on,Monday\n\n${CLEAN},,\n\n`],
  ["Excel's sep line", `sep=,\n${CLEAN.replace("01001", '="01001"')}`],
  ["spaces after commas", 'zip, name, price\n01001, "Zoë, €", 1234.5\n10001, Ann, 2'],
  ["a title as wide as the table", `Prices, in euros, by town\n${CLEAN}`],
  ["a wide title above an empty row", `Prices,Monday,Final\n\n${CLEAN}`],
  ["footnotes", `${CLEAN},,\nSource: the census,,\n* rounded, of course\n`],
  ["Markdown", "| zip | name | price |\n|---|:--|--:|\n| 01001 | Zoë, € | 1234.5 |\n| 10001 | Ann | 2 |"],
  ["mongoimport's types", CLEAN.replace("zip,name,price", "zip.string(),name.auto(),price.double()")],
  ["a repeated header", CLEAN.replace("10001", "zip,name,price\n10001")],
])("%s gives the clean result", async (_, content) => {
  expect(await read(content)).toMatchObject({ documents: EXPECTED, bad: [] });
});

test.each<[string[], string[], ReaderOptions?]>([
  [
    ["1", "3000000000"],
    ['{"$numberLong":"1"}', '{"$numberLong":"3000000000"}'],
  ],
  [
    ["1", "12345678901234567890"],
    ['"1"', '"12345678901234567890"'],
  ],
  [["0.12345678901234567891"], ['{"$numberDecimal":"0.12345678901234567891"}']],
  [
    ["1.5", "(2.50)", "3.5-"],
    ["1.5", "-2.5", "-3.5"],
  ],
  [["+4930123456"], ['"+4930123456"']],
  [
    ["1", "many"],
    ['"1"', '"many"'],
  ],
  [
    ["TRUE", "false"],
    ["true", "false"],
  ],
  [["1.234"], ["1234"], { decimal: "comma" }],
  [
    ["01/02/2024", "13/02/2024"],
    [day("2024-02-01"), day("2024-02-13")],
  ],
  [["01/02/2024"], [day("2024-01-02")], { dateOrder: "mdy" }],
  [
    ["01.02.2024", "5 Mar 2024", "2024-03-05T01:00+01:00"],
    [day("2024-02-01"), day("2024-03-05"), day("2024-03-05")],
  ],
  [["2023-02-29"], ['"2023-02-29"']],
  [["[1,2]"], ["[1,2]"]],
  [
    ["'=1+1", "'tis"],
    ['"=1+1"', '"\'tis"'],
  ],
  [["192.168.100.200"], ['"192.168.100.200"']],
  [["555 123 456"], ['"555 123 456"']],
  [["１２．５"], ["12.5"]],
  [["０１２"], ['"０１２"']],
  [["12E3"], ['"12E3"']],
  [
    ["555 123 456", "1 000"],
    ["555123456", "1000"],
  ],
  [["$1,234.50", "2 €", "5%"], ["1234.5", "2.0", "5.0"], { types: new Map([["v", "double"]]) }],
  [["1/31/24", "2/1/99"], [day("2024-01-31"), day("1999-02-01")], { types: new Map([["v", "date"]]) }],
  [["7"], ['"7"'], { types: new Map([["v", "string"]]) }],
])("the column %j is %j", async (cells, values, options = undefined) => {
  const { documents } = await read(`k;v\n${cells.map((cell) => `x;${cell}`).join("\n")}`, options);
  expect(documents).toEqual(values.map((value) => `{"k":"x","v":${value}}`));
});

test.each([
  ["a;b\nx;1.234", /Line 2: "1.234".*--decimal/],
  ['a,b\nx,"1,234"', /--decimal/],
  ["a,b\nx,01/02/2024", /Line 2.*--date-order/],
  ["x,1\ny,2", /--columns/],
  ["price\n1,5\n2,75", /one column.*--delimiter/],
  ["name\nDoe, Jane\nRoe, Rick", /one column.*--delimiter/],
  ["a,b\nx,1,2\ny,3,4", /--header-line/],
])("%j is ambiguous", async (content, message) => {
  await expect(read(content)).rejects.toThrow(message);
});

test("bad rows are reported with their lines", async () => {
  const rows = ["a,b,c", '"two\nlines",1,x', "x,2,x,extra", '"open,3,x', "x,oops,x", "x,N/A,x", '"y",4,', "Total,5,"];
  const { documents, bad } = await read(rows.join("\n"), { types: new Map([["b", "int"]]) });
  expect(documents).toEqual(['{"a":"two\\nlines","b":1,"c":"x"}', '{"a":"x","c":"x"}', '{"a":"y","b":4}']);
  expect(bad.join("\n")).toMatch(/^4: .*4 cells.*\n5: .*quote.*\n6: "oops".*\n9: .*total.*$/);
});

test("a row of units is reported, and leaves the numbers as numbers", async () => {
  const { documents, bad } = await read("name,mass\n-,(kg)\nAnn,60\nBo,70");
  expect(documents).toEqual(['{"name":"Ann","mass":60}', '{"name":"Bo","mass":70}']);
  expect(bad).toEqual([expect.stringMatching(/^2: .*units/)]);
});

test.each([
  ["a first row of words", "name,age\nAnn,unknown\nBo,7\nCy,8", 3],
  ["a sparse last row after a gap", "name,age\nBo,7\n\nAnn Lee,", 2],
  ["words between rows", "name,age\nBo,7\n\nThe old man,\nCy,8", 3],
  ["empty lines between all rows", "name,age\n\nAnn,N/A\n\nBo,7\n\nCy,8", 3],
])("%s is data", async (_, content, count) => {
  const { documents, bad } = await read(content);
  expect([documents.length, bad]).toEqual([count, []]);
  expect(documents[0]).toContain('"name"');
});

test.each([
  ["$12", "double"],
  ["1/31/24", "date"],
])("a column with %s is text, and a note says how to convert it", async (cell, type) => {
  expect((await read(`k,v\nx,${cell}`)).notes).toContain(`--types "v=${type}"`);
});

test("names nest at dots, and stay distinct", async () => {
  const { documents, notes } = await read("a.x,No.,a.y,n,n,,__proto__.p\n1,2,3,4,5,6,7\n,2,,,,,");
  expect(documents).toEqual(['{"a":{"x":1,"y":3},"No.":2,"n":4,"n_2":5,"field6":6,"__proto__":{"p":7}}', '{"No.":2}']);
  expect(notes).toContain("n_2");
});

test("the last row of a long file counts toward its column's type", async () => {
  const { documents, bad } = await read(`zip,note\r\n${`10001,"${"é".repeat(99)}\r\n"\r\n`.repeat(12_000)}01001,x`);
  expect([documents.length, new Set(documents).size, bad]).toEqual([12_001, 2, []]);
  expect(documents[0]).toContain('"zip":"10001"');
});
