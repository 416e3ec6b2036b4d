const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec']
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`
const FORMATS = [
  String.raw`[a-z]{3}, (?<day>\d\d) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME} GMT`,
  String.raw`[a-z]{6,9}, (?<day>\d\d)-(?<month>[a-z]{3})-(?<year>\d\d) ${TIME} GMT`,
  String.raw`[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((format) => new RegExp(`^${format}$`, 'i'))

/**
 * Parses the three date formats of RFC 9110 5.6.7. `Date.parse` is too lenient: it also accepts '0'
 * and '2099'.
 */
export function parseDate(text: string | undefined): number | undefined {
  if (text === undefined) return undefined
  for (const format of FORMATS) {
    const parts = format.exec(text)?.groups
    if (!parts) continue
    const month = MONTHS.indexOf(parts.month?.toLowerCase() ?? '')
    const day = Number(parts.day)
    let year = Number(parts.year)
    if (parts.year?.length === 2) year += year < 70 ? 2000 : 1900
    if (month < 0 || new Date(Date.UTC(year, month, day)).getUTCDate() !== day) return undefined
    return Date.UTC(
      year,
      month,
      day,
      Number(parts.hour),
      Number(parts.minute),
      Number(parts.second),
    )
  }
  return undefined
}

/** The milliseconds that a `Retry-After` header asks for, or 0 if it is missing or malformed. */
export function retryAfterMs(value: string | undefined, now: number): number {
  const ms = /^\d+$/.test(value ?? '') ? Number(value) * 1000 : (parseDate(value) ?? now) - now
  return Math.max(0, ms)
}
