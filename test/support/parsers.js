// Every parser of ours, as a function of one text. The fuzz test and the benchmark share the list.
import { createHash } from 'node:crypto'
import { parseSitemap } from '../../dist/adapters/cli/url-lists.js'
import { changeIn } from '../../dist/adapters/postgres/watching/changes.js'
import { glob } from '../../dist/src/entry/glob.js'
import { patternTest, tagSetOf } from '../../dist/src/entry/invalidation.js'
import { isNotModified, rangeApplies } from '../../dist/src/http/conditional.js'
import { credentialsIn } from '../../dist/src/http/credentials.js'
import { parseDate } from '../../dist/src/http/date.js'
import { parseDirectives, parseTargeted } from '../../dist/src/http/directives.js'
import { isEncodable, negotiate, withoutEtagSuffix } from '../../dist/src/http/encoding.js'
import { freshnessOf } from '../../dist/src/http/freshness.js'
import { noncesIn } from '../../dist/src/http/nonce.js'
import { parseRange } from '../../dist/src/http/range.js'
import { requestDirectivesOf } from '../../dist/src/http/request-directives.js'
import { tagsIn } from '../../dist/src/http/tag-fields.js'
import { isOddTarget, splitTarget } from '../../dist/src/http/target.js'
import { variantOf, varyNames } from '../../dist/src/http/vary.js'
import { originOf } from '../../dist/src/mount/match/key.js'
import { maskedText } from '../../dist/src/operations/settings.js'
import { termsIn } from '../../dist/src/operations/tf-idf.js'
import { duration } from '../../dist/src/options/duration.js'
import { parsePattern } from '../../dist/src/rules/pattern.js'
import { canonicalQuery } from '../../dist/src/rules/query.js'
import { RouteTable } from '../../dist/src/rules/route-table.js'
import { checkTables } from '../../dist/adapters/postgres/watching/tables.js'
import { Template } from '../../dist/src/rules/template.js'
import { CorruptEntry, decodeEntry } from '../../dist/src/entry/codec.js'
import { ArgumentTemplate } from '../../dist/src/values/template.js'

/** What they are made of, so that random texts get far into them. */
export const PIECES = [
  ...' \t,;="\'\\/*:.-%&?#{}[]<>a0é\ud800\0@',
  ...[
    'W/',
    '\\"',
    'max-age',
    'q=',
    'bytes=',
    'host=',
    "'nonce-",
    '%2F',
    '..',
    '://',
    '+json',
    '~hl.br',
    'password=',
  ],
  ...['{a}', '{query.a}', '/:a', '<loc>', '<!--', '<urlset>', '&#', '9', 's'],
]

/** An option or an entry may be refused, but only in our own words. */
const refusing = (parse) => (text) => {
  try {
    parse(text)
  } catch (error) {
    if (!(error instanceof CorruptEntry) && !error.message.startsWith('herdless: ')) throw error
  }
}

const all = (text, ...names) => Object.fromEntries(names.map((name) => [name, text]))

const routes = new RouteTable(true)
for (const pattern of ['/a/:b', '/a/*', '/:a/:b/*']) routes.add(parsePattern(pattern), true)
const tables = checkTables({ a: { tags: ['{a}'] } }, 'tables')

/** An entry with a good checksum round any description, which is how far a fuzzer could not get. */
export function entryRound(description) {
  const bytes = Buffer.concat([Buffer.from('hd\x01'), Buffer.alloc(49), Buffer.from(description)])
  bytes.writeUInt32BE(bytes.length - 52, 48)
  createHash('sha256').update('key').update(bytes.subarray(11)).digest().copy(bytes, 3, 0, 8)
  return bytes
}

export const PARSERS = {
  'Cache-Control': (text) => [
    parseDirectives(text),
    requestDirectivesOf(all(text, 'cache-control', 'pragma')),
  ],
  'CDN-Cache-Control': parseTargeted,
  freshness: (text) => freshnessOf(all(text, 'cache-control', 'expires', 'date', 'age'), 0, false),
  dates: parseDate,
  validators: (text) => [
    isNotModified({ 'if-none-match': text }, 200, { etag: '"a"' }),
    rangeApplies(text, {}),
    withoutEtagSuffix(text),
  ],
  Range: (text) => parseRange(`bytes=${text}`, 10),
  Vary: (text) => [
    varyNames(text),
    variantOf(
      ['accept-encoding', 'accept-language', 'a'],
      all(text, 'accept-encoding', 'accept-language', 'a'),
    ),
  ],
  encodings: (text) => [
    negotiate(text, ['br', 'gzip']),
    isEncodable({ 'content-type': text }, 2000),
  ],
  Cookie: (text) => credentialsIn({ cookie: text }, ['cookie'], () => true),
  Forwarded: (text) => originOf({ headers: { forwarded: text }, socket: null }),
  'tag headers': (text) => tagsIn(all(text, 'cache-tag', 'surrogate-key', 'cache-groups')),
  'CSP nonces': (text) => noncesIn({ 'content-security-policy': text }),
  URLs: (text) => [
    splitTarget(text),
    isOddTarget(`/${text}`, `/${text}`),
    tagSetOf({ paths: [text] }),
    routes.match(`/${text}`),
  ],
  queries: (text) => canonicalQuery(text.split('&', 256), () => true),
  'route patterns': (text) => parsePattern(`/${text}`),
  'invalidation patterns': (text) => [
    patternTest(text)({ names: ['ka/a'], tags: ['ta'] }),
    glob('*a*0a*,')(text),
  ],
  'rule templates': refusing((text) =>
    new Template(text, 'key').identity({ params: { a: 'b' }, query: 'a=1', headers: {} }),
  ),
  'argument templates': refusing((text) => new ArgumentTemplate(text, 'key').id([{ a: 'b' }])),
  durations: refusing((text) => duration(text, 'ttl')),
  entries: refusing((text) =>
    decodeEntry('key', entryRound(`["e",[${JSON.stringify(text)}],${text}`), { position: 0 }, 0),
  ),
  notifications: (text) => changeIn(`{"table":"a","rows":[${text}]}`, tables),
  sitemaps: (text) => parseSitemap(`<urlset>${text}`),
  secrets: maskedText,
  words: termsIn,
}

/** A few pieces over and over, which is what makes a parser backtrack. */
export function repetitive({ pick, below }) {
  const some = (least, most) =>
    Array.from({ length: least + below(most - least + 1) }, () => pick(PIECES)).join('')
  const [start, unit, end] = [some(0, 2), some(1, 3), some(0, 1)]
  return Object.assign((length) => start + unit.repeat(Math.ceil(length / unit.length)) + end, {
    shape: [start, unit, end],
  })
}
