import { gunzipSync } from 'node:zlib'
import { decodeText, readBounded, readFile } from '../config/text.js'
import { isTarget, isWebUrl } from '../config/warm.js'

// The size limit in the sitemap protocol.
const SITEMAP_MIB = 50
const MAX_SITEMAPS = 1000

/** Reads a file with one URL or path on each line. The path `-` means standard input. */
export async function urlsInList(path: string): Promise<string[]> {
  const name = path === '-' ? 'standard input' : path
  const text = decodeText(
    await (path === '-' ? readBounded(process.stdin, name, 10) : readFile(path)),
    name,
  )
  return text.split('\n').flatMap((whole, index) => {
    const line = whole
      .replace(/(?:^|\s)#.*/, '')
      .trim()
      .replace(/^"(.*)"$/, '$1')
    if (line === '' || isTarget(line)) return line || []
    throw new Error(
      `${name}:${index + 1}: '${line.slice(0, 60)}' is no URL or path. Correct it, or put # before it.`,
    )
  })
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
export function parseSitemap(xml: string): { isIndex: boolean; locations: string[] } | undefined {
  const text = xml.replace(/<!--[^]*?(?:-->|$)/g, '')
  const [, prefix = '', root] = /<(\w{1,20}:)?(urlset|sitemapindex)[\s>/]/.exec(text) ?? []
  if (!root) return undefined
  const parts = text.split(`<${prefix}loc>`).slice(1)
  return {
    isIndex: root === 'sitemapindex',
    locations: parts.map((part) => unescaped((part.split(`</${prefix}loc>`, 1)[0] ?? '').trim())),
  }
}

/**
 * Collects the URLs in a sitemap, following sitemap indexes. As the protocol requires, a fetched
 * sitemap may list only URLs on its own origin (or that of `base`). Others are counted and skipped.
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
    for (const location of sitemap.locations) {
      if (!isOwn(location)) foreign++
      else if (sitemap.isIndex) sitemaps.add(location)
      else urls.push(location)
    }
    if (sitemaps.size > MAX_SITEMAPS)
      throw new Error(`${source} lists over ${MAX_SITEMAPS} sitemaps. Give some of them instead.`)
  }
  return { urls, foreign }
}
