// Finds one text in another in linear time. The built-in search can take the product of their lengths.

const MAX_BUILT_IN_LENGTH = 32;

/** Works like `text.indexOf(wanted, from)`. */
export function findText(text: string, wanted: string, from = 0): number {
  if (wanted.length <= MAX_BUILT_IN_LENGTH) return text.indexOf(wanted, from);
  const start = text.indexOf(wanted.slice(0, MAX_BUILT_IN_LENGTH), from);
  if (start < 0 || text.startsWith(wanted, start)) return start;
  // Knuth, Morris and Pratt: `borders[i]` is the longest proper prefix of `wanted[0..i]` that is also its suffix.
  const borders = new Int32Array(wanted.length);
  const extend = (matched: number, unit: number): number => {
    let length = matched;
    while (length > 0 && wanted.charCodeAt(length) !== unit) length = borders[length - 1];
    return wanted.charCodeAt(length) === unit ? length + 1 : 0;
  };
  for (let i = 1; i < wanted.length; i++) borders[i] = extend(borders[i - 1], wanted.charCodeAt(i));
  for (let at = start, matched = 0; at < text.length; at++) {
    matched = extend(matched, text.charCodeAt(at));
    if (matched === wanted.length) return at + 1 - matched;
  }
  return -1;
}
