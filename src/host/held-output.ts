import { type ServerResponse, STATUS_CODES } from 'node:http'
import { freezeHead, hasEnded, type Method } from './node.js'

interface Internals {
  _storeHeader: Method
  _send: Method
}

type Sent = [data: string | Uint8Array, encoding?: BufferEncoding | null, callback?: unknown]

/** Decides about a response whose output is held. */
export interface OutputJudge {
  /** The head is final. Returns false to let the response go out as it is. */
  wantsOutput(): boolean
  /**
   * The response has ended, and its head can be changed once more. Returns the bytes to send in
   * place of `chunks`, if there are any.
   */
  replace(chunks: readonly (string | Uint8Array)[]): Buffer | undefined
}

/**
 * Holds an HTTP/1 response back below all middleware until it has ended, so that it can still be
 * replaced. Node frames no chunk before it has serialized the head, so the held bytes are the body.
 */
export class HeldOutput {
  readonly #response: Internals
  readonly #serialize: Method
  readonly #send: Method
  readonly #held: Sent[] = []
  #isCheckDue: boolean
  #status = 0
  #firstLine: unknown
  #headers: unknown
  #thaw: (() => void) | undefined

  constructor(
    private readonly outgoing: ServerResponse,
    private readonly judge: OutputJudge,
    /** The caller will call `check` after `end`, which saves a microtask if the response is done. */
    willCheck: boolean,
  ) {
    this.#isCheckDue = willCheck
    const response = (this.#response = outgoing as unknown as Internals)
    this.#serialize = response._storeHeader
    this.#send = response._send
    response._storeHeader = this.#onHead.bind(this)
  }

  /** Sends the response if it has ended. */
  check(): void {
    this.#isCheckDue = false
    if (!this.#thaw) return
    if (hasEnded(this.outgoing)) return this.#release()
    // A layer may wait for its write to be done before it ends the response.
    for (const sent of this.#held) {
      if (typeof sent[2] === 'function') process.nextTick(sent[2])
      sent[2] = undefined
    }
  }

  #onHead(firstLine: unknown, headers: unknown): unknown {
    const { outgoing } = this
    if (!this.judge.wantsOutput()) return this.#serialize.call(outgoing, firstLine, headers)
    this.#status = outgoing.statusCode
    this.#firstLine = firstLine
    this.#headers = headers
    this.#thaw = freezeHead(outgoing)
    this.#response._send = this.#onSend.bind(this) as Method
  }

  #onSend(...sent: Sent): boolean {
    this.#held.push(sent)
    if (!this.#isCheckDue) queueMicrotask(this.check.bind(this))
    this.#isCheckDue = true
    return true
  }

  #release(): void {
    const { outgoing } = this
    // V8 may have put the list in its old generation, where it would keep the whole request alive.
    const held = this.#held.splice(0)
    this.#thaw?.()
    this.#thaw = undefined
    this.#response._send = this.#send
    outgoing.statusCode = this.#status
    outgoing.socket?.cork()
    try {
      const instead = this.judge.replace(held.map(bytesIn))
      const { statusCode: status } = outgoing
      const isSame = status === this.#status
      const firstLine = isSame ? this.#firstLine : `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n`
      this.#serialize.call(outgoing, firstLine, this.#headers)
      if (instead) this.#send.call(outgoing, instead)
      // The callbacks are still owed, and the last of them finishes the response.
      for (const sent of held) {
        if (!instead) this.#send.apply(outgoing, sent)
        else if (sent[2]) this.#send.call(outgoing, '', 'latin1', sent[2])
      }
    } catch (error) {
      outgoing.destroy(error as Error)
    }
    outgoing.socket?.uncork()
  }
}

/** A string that is left as it is stands for its UTF-8. */
function bytesIn([data, encoding]: Sent): string | Uint8Array {
  const isOtherText = typeof data === 'string' && data !== '' && encoding && encoding !== 'utf8'
  return isOtherText ? Buffer.from(data, encoding) : data
}
