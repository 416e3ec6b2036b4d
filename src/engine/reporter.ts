/** A pino-style logger: fields first, then the message. */
export interface Logger {
  debug(fields: object, message: string): void
  info(fields: object, message: string): void
  warn(fields: object, message: string): void
  error(fields: object, message: string): void
}

const MAX_REMEMBERED = 1000

/** Tells the user of faults that fail no request. */
export class Reporter {
  readonly #told = new Set<string>()

  constructor(public logger?: Logger) {}

  /** A function of the user's threw, or gave something that cannot be used. */
  callbackFailed(callback: string, error: unknown): void {
    const message = `${callback} failed: ${describe(error)}`
    if (this.logger) this.log('error', 'callback.error', { callback, err: error }, message)
    else this.#warnOnce(callback, message)
  }

  storeFailed(tier: string, operation: string, error: unknown): void {
    const message = `${operation} on the ${tier} store failed: ${describe(error)}`
    this.log('warn', 'store.error', { tier, operation, err: error }, message)
  }

  log(level: keyof Logger, event: string, fields: object, message: string): void {
    try {
      this.logger?.[level]({ event, ...fields }, `herdless: ${message}`)
    } catch (error) {
      this.#warnOnce('logger', `the logger failed: ${describe(error)}`)
    }
  }

  /** A change that matters even to someone who gave no logger. */
  announce(level: keyof Logger, event: string, fields: object, message: string): void {
    if (this.logger) this.log(level, event, fields, message)
    else warn(message)
  }

  #warnOnce(topic: string, message: string): void {
    if (this.#told.has(topic) || this.#told.size >= MAX_REMEMBERED) return
    this.#told.add(topic)
    warn(message)
  }
}

function warn(message: string): void {
  process.emitWarning(message, 'HerdlessWarning')
}

export function describe(error: unknown): string {
  if (error instanceof Error) return error.message.replace(/^herdless: /, '')
  return typeof error === 'string' ? error : `it threw a value of type ${typeof error}`
}
