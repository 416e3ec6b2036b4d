import type { FastifyReply } from 'fastify'
import type { Fields, FieldValue } from '../../src/http/fields.js'
import { RawHead } from '../../src/wire/raw-head.js'

/** Until it is sent, a Fastify reply keeps its own headers, which override the raw response's. */
export class ReplyHead extends RawHead {
  constructor(private readonly reply: FastifyReply) {
    super(reply.raw)
  }

  override get(name: string): FieldValue | undefined {
    return this.reply.getHeader(name)
  }

  override set(name: string, value: FieldValue): void {
    // `header` would add to the cookies instead of replacing them.
    if (name === 'set-cookie') this.reply.removeHeader(name)
    this.reply.header(name, value)
  }

  override remove(name: string): void {
    this.reply.removeHeader(name)
  }

  override fields(): Fields {
    return this.reply.getHeaders()
  }

  override isBlank(): boolean {
    return false
  }

  override names(fields: Fields): string[] {
    return Object.keys(fields)
  }
}
