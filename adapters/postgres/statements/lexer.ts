// Reads SQL word by word, for texts that are too long to parse and for the bodies of triggers.

const COMMENT = String.raw`--[^\n]*|/\*[^]*?\*/`
const STRING = String.raw`[eE]'[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'|'[^']*'|\$((?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?)\$[^]*?\$\1\$`
const NAME = String.raw`[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*|"[^"]*(?:""[^"]*)*"`
const OPERATOR = String.raw`:=|(?:(?!--|/\*)[-+*/<>=~!@#%^&|?\x60])+`

/** Numbers, parameters and most punctuation are left to the search to skip, which is far quicker. */
const WORDS = `${COMMENT}|${STRING}|${NAME}|${OPERATOR}|[;.](?!\\d)|;`

/** Calls `take` with each word until it returns false. A string is given as one quote. */
export function eachWord(
  text: string,
  take: (word: string, end: number) => unknown,
  withPunctuation = false,
): void {
  const pattern = new RegExp(withPunctuation ? `${WORDS}|\\$?\\d+|\\S` : WORDS, 'g')
  for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
    const [word] = match
    if (word.startsWith('--')) continue
    if (word.startsWith('/*')) {
      // Comments nest, and the pattern would end the outer one too early.
      if (word.includes('/*', 2)) throw new SyntaxError('a nested comment')
      continue
    }
    const isString = word.endsWith("'") || match[1] !== undefined
    if (take(isString ? "'" : word, pattern.lastIndex) === false) return
  }
}

/** The name that a word stands for. PostgreSQL folds only ASCII letters. */
export const nameIn = (word: string) =>
  word.startsWith('"')
    ? word.slice(1, -1).replaceAll('""', '"')
    : word.replace(/[A-Z]+/g, (one) => one.toLowerCase())
