interface WithSession {
  session?: unknown
}

// A shorter text is likely to be in a page by chance.
const SHORTEST_SECRET = 10

/** The session's id and data as text. Its cookie is left out, since the expiry always moves. */
function contentOf(session: unknown): string | undefined {
  if (typeof session !== 'object' || session === null) return undefined
  const { id, sessionId, data } = session as Record<string, unknown>
  // @fastify/secure-session keeps its fields behind a method.
  const fields = (typeof data === 'function' ? data.call(session) : session) as object
  return JSON.stringify([id, sessionId, { ...fields, cookie: undefined }], (_, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  )
}

/**
 * Notices a run that changes `req.session`. Such a run did something, such as a logout, that a hit
 * would not do again. No header shows it, because a session that exists needs no new cookie.
 */
export class SessionWatch {
  readonly #request: WithSession
  #before: string | undefined

  /** With `mayComeLater`, a session that middleware behind the cache loads is watched too. */
  constructor(request: unknown, mayComeLater: boolean) {
    this.#request = request as WithSession
    if ('session' in this.#request) this.#before = this.#content()
    else if (mayComeLater) this.#awaitSession()
  }

  get changed(): boolean {
    return this.#before !== undefined && this.#before !== this.#content()
  }

  /** True if the body holds a text from the session, such as a CSRF token made on an earlier visit. */
  showsIn(body: Buffer): boolean {
    let found = false
    JSON.parse(this.#content() ?? 'null', (_, value: unknown) => {
      // A path, such as where to return after signing in, is also a link on many pages.
      if (typeof value === 'string' && value.length >= SHORTEST_SECRET && !value.startsWith('/'))
        found ||= body.includes(value)
      return value
    })
    return found
  }

  #content(): string | undefined {
    try {
      return contentOf(this.#request.session)
    } catch {
      // No session library could save this object either.
      return undefined
    }
  }

  #awaitSession(): void {
    const request = this.#request
    const set = (value: unknown) => {
      const plain = { value, configurable: true, enumerable: true, writable: true }
      Object.defineProperty(request, 'session', plain)
      this.#before = this.#content()
    }
    Object.defineProperty(request, 'session', { configurable: true, get: () => undefined, set })
  }
}
