import { gunzipSync } from 'node:zlib'
import { plural } from '../../src/operations/format.js'
import { decodeText, pasteTrouble, readBounded, readFile } from '../config/text.js'
import { isTarget, isWebUrl } from '../config/warm.js'
import { UsageError } from './command.js'
import { warn } from './output.js'

// The size limit in the sitemap protocol.
const SITEMAP_MIB = 50
const MAX_SITEMAPS = 1000

const HEADING = /\b(?:urls?|paths?|pages?|address(?:es)?|links?|loc(?:ation)?)\b/i
const SEPARATORS = ['\t', ';', ',']

interface Row {
  readonly line: number
  readonly cells: string[]
}

/** Splits text into rows of cells. A cell in quotes may hold separators, line breaks and `""`. */
function rowsIn(text: string, separator: string): Row[] {
  const cell = new RegExp(` *"((?:[^"]|"")*)" *(?=[${separator}\\n]|$)|[^${separator}\\n]*`, 'y')
  const rows = [{ line: 1, cells: [] as string[] }]
  for (let [at, line] = [0, 1]; at <= text.length; at++) {
    cell.lastIndex = at
    const [whole = '', quoted] = cell.exec(text) ?? []
    rows.at(-1)?.cells.push((quoted?.replaceAll('""', '"') ?? whole).trim())
    line += whole.split('\n').length - 1
    at += whole.length
    if (text[at] === '\n') rows.push({ line: ++line, cells: [] })
  }
  return rows
}

const hasTarget = ({ cells }: Row) => cells.some(isTarget)

/** What a list would be if `separator` divided its columns. */
function readingWith(text: string, separator: string) {
  const rows = rowsIn(text, separator)
    .map(({ line, cells }) => {
      // A comment runs to the end of the line, but a later column may hold a title such as "Top #1".
      const at = cells.findIndex((cell) => isTarget(cell) && /\s#/.test(cell))
      const kept = at < 0 ? cells : cells.slice(0, at + 1)
      return { line, cells: kept.map((cell) => cell.replace(/\s+#.*/s, '')) }
    })
    .filter(({ cells }) => cells.some(Boolean))
  const body = rows.filter(hasTarget)
  // A tab at the end of a line is only white space.
  const isSplit = ({ cells }: Row) =>
    separator === '\t' ? cells.filter(Boolean).length > 1 : cells.length > 1
  const split = body.filter(isSplit)
  const above = rows[rows.findIndex(hasTarget) - 1]
  const header = above && isSplit(above) ? above : undefined
  // A title such as "Top pages, March" has a space after its comma.
  const isSurelyHeader =
    header !== undefined &&
    header.cells.some((cell) => HEADING.test(cell)) &&
    !text.split('\n', header.line).at(-1)?.includes(`${separator} `)
  // A URL may itself hold a comma or a semicolon, as in `/map?at=1,2`, but never a tab.
  const outsideQuery = split.filter(
    ({ cells: [first = ''] }) => separator === '\t' || !first.includes('?'),
  )
  const isCommon = 2 * split.length > body.length
  const isColumned =
    (isSurelyHeader && split.length > 0) ||
    (isCommon && (separator === '\t' || header !== undefined)) ||
    (split.length === body.length && outsideQuery.length > 0)
  /** Rows that look like columns, though the file as a whole may not. */
  const suspects = header || 2 * split.length >= body.length ? outsideQuery : []
  return { separator, rows, body, header, isSurelyHeader, isColumned, outsideQuery, suspects }
}

type Reading = ReturnType<typeof readingWith>

/** A header decides. Otherwise tabs come before semicolons, beside which a comma may be a decimal's. */
function bestOf(readings: readonly Reading[]): Reading | undefined {
  const columned = readings.filter(({ isColumned }) => isColumned)
  return columned.find(({ isSurelyHeader }) => isSurelyHeader) ?? columned[0]
}

/** Finds a row whose URL may have been cut at a separator that was part of it. */
function possiblyCut(reading: Reading): Row | undefined {
  const { separator, header, body, isSurelyHeader, outsideQuery } = reading
  if (separator === '\t') return undefined
  if (!header || (!isSurelyHeader && outsideQuery.length === 0)) return body[0]
  return body.find(({ cells }) => cells.slice(header.cells.length).some(Boolean))
}

/**
 * Reads a file with one URL or path on each line, alone or among a spreadsheet's other columns. The
 * path `-` means standard input. Where a file can be read in two ways, it warns of the one it took.
 */
export async function urlsInList(path: string): Promise<string[]> {
  const name = path === '-' ? 'standard input' : path
  const bytes = await (path === '-' ? readBounded(process.stdin, name, 10) : readFile(path))
  const whole = decodeText(bytes, name)
  const text = whole.replace(/^sep=.$|^[ \t]*#.*$/gm, '')
  const readings = SEPARATORS.map((separator) => readingWith(text, separator))
  // Excel may begin a file with a line that names its separator.
  const named = /^sep=(.)$/m.exec(whole)?.[1]
  const columned = readings.find(({ separator }) => separator === named) ?? bestOf(readings)
  const { rows, body } = columned ?? readingWith(text, '\t')
  const column = Math.max(0, body[0]?.cells.findIndex(isTarget) ?? 0)
  const cellOf = ({ cells }: Row) => cells[column] ?? ''
  // A mistyped URL must not pass for a title, a header or a total.
  const isLabel = (row: Row) =>
    !/[/.`]/.test(cellOf(row)) &&
    (columned !== undefined || HEADING.test(cellOf(row)) || /[;,] /.test(cellOf(row)))
  const [start, end] = [
    rows.findIndex((row) => !isLabel(row)),
    rows.findLastIndex((row) => !isLabel(row)),
  ]
  const urls = (start < 0 ? rows : rows.slice(start, end + 1)).map((row) => {
    const cell = cellOf(row)
    if (isTarget(cell) && !/[\n\u00a0]/.test(cell)) return cell
    const fix = pasteTrouble(cell) ?? 'Correct it, or put # before it.'
    throw new Error(`${name}:${row.line}: '${cell.slice(0, 60)}' is no URL or path. ${fix}`)
  })

  if (urls.length === 0) warn(`${name} lists no URL.`)
  const cut = columned && possiblyCut(columned)
  if (cut) {
    warn(
      `${name} was read as columns, so the URL in line ${cut.line} is ${cellOf(cut)}. If that is wrong, put quotes around each URL.`,
    )
  }
  const others = readings.filter((reading) => reading !== columned)
  const suspects = others.map(({ separator, suspects }) => ({
    separator,
    lines: new Set(suspects.map(({ line }) => line)),
  }))
  const joined = body.find(
    (row) =>
      /\s/.test(cellOf(row)) ||
      suspects.some(
        ({ separator, lines }) => lines.has(row.line) && cellOf(row).includes(separator),
      ),
  )
  if (joined) {
    warn(
      `${name}:${joined.line}: all of '${cellOf(joined).slice(0, 60)}' was read as one URL. If it has columns, divide every line with the same tab, comma or semicolon, under a header.`,
    )
  }
  return urls
}

const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }

function unescaped(text: string): string {
  if (text.startsWith('<![CDATA[')) return text.slice(9, -3).trim()
  return text.replace(
    /&(?:#(\d{1,6})|#x([\da-f]{1,5})|(amp|lt|gt|quot|apos));/gi,
    (_, decimal?: string, hex?: string, name = '') =>
      ENTITIES[(name as string).toLowerCase()] ??
      String.fromCodePoint(decimal ? Number(decimal) : parseInt(hex ?? '', 16)),
  )
}

/** Extracts a sitemap's URLs. The DTD is ignored, so custom entities are never expanded. */
export function parseSitemap(
  xml: string,
): { isIndex: boolean; isWhole: boolean; locations: string[] } | undefined {
  const text = xml.replace(/<!--[^]*?(?:-->|$)/g, '')
  const [, prefix = '', root] = /<(\w{1,20}:)?(urlset|sitemapindex)[\s>/]/.exec(text) ?? []
  if (!root) return undefined
  const parts = text.split(new RegExp(`<${prefix}loc(?:\\s[^<>]*)?>`)).slice(1)
  return {
    isIndex: root === 'sitemapindex',
    isWhole: parts.length === 0 || text.includes(`</${prefix}${root}`),
    locations: parts.map((part) => unescaped((part.split(`</${prefix}loc`, 1)[0] ?? '').trim())),
  }
}

/**
 * Collects the URLs in a sitemap, following sitemap indexes. As the protocol requires, a fetched
 * sitemap may list only URLs on its own origin (or that of `base`). Others are counted and skipped.
 * A generator that knows no host name writes paths, which lead to `base`, or else to the sitemap's site.
 */
export async function urlsInSitemap(
  source: string,
  base: string | undefined,
  fetch: (url: URL) => Promise<AsyncIterable<Buffer>>,
): Promise<{ urls: string[]; foreign: number }> {
  const origins = [source, base ?? ''].filter(isWebUrl).map((url) => new URL(url).origin)
  const isOwn = (url: string) =>
    isWebUrl(url) && (!isWebUrl(source) || origins.includes(new URL(url).origin))
  const [sitemaps, urls] = [new Set([source]), [] as string[]]
  let foreign = 0
  for (const name of sitemaps) {
    let bytes = await (isWebUrl(name)
      ? readBounded(await fetch(new URL(name)), name, SITEMAP_MIB)
      : readFile(name, SITEMAP_MIB))
    try {
      if (bytes[0] === 0x1f && bytes[1] === 0x8b)
        bytes = gunzipSync(bytes, { maxOutputLength: SITEMAP_MIB * 2 ** 20 })
    } catch {
      throw new Error(
        `${name} is damaged, or over ${SITEMAP_MIB} MiB once unpacked. Is it the right file?`,
      )
    }
    const sitemap = parseSitemap(decodeText(bytes, name))
    if (!sitemap) throw new Error(`${name} is no sitemap. For a plain list of URLs, use --file.`)
    if (!sitemap.isWhole) throw new Error(`${name} is cut short. Is it still being written?`)
    const root = base ?? (isWebUrl(name) ? name : undefined)
    const unread = sitemap.locations.filter((one) => !isWebUrl(one) && !one.startsWith('/'))
    if (unread.length > 0) {
      warn(
        `left out ${plural(unread.length, 'location')} in ${name}, such as '${unread[0]?.slice(0, 60)}'. Each must begin with / or http.`,
      )
    }
    for (const given of sitemap.locations) {
      const isPath = given.startsWith('/')
      if (!isPath && !isWebUrl(given)) continue
      if (isPath && !root)
        throw new UsageError(`${name} lists paths. Give --base, such as http://localhost:3000.`)
      const location = isPath && URL.canParse(given, root) ? new URL(given, root).href : given
      if (!isOwn(location)) foreign++
      else if (sitemap.isIndex) sitemaps.add(location)
      else urls.push(location)
    }
    if (sitemaps.size > MAX_SITEMAPS)
      throw new Error(`${source} lists over ${MAX_SITEMAPS} sitemaps. Give some of them instead.`)
  }
  return { urls, foreign }
}
