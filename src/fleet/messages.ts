import { isTextList } from '../options/check.js'
import type { Line, Message } from './coordinator.js'

function checkLine(line: Line): Line {
  if (isTextList(line.tags) && isTextList(line.patterns) && Number.isFinite(line.at)) return line
  throw new Error('a line of the log is damaged')
}

/** Throws if it is damaged. */
export function parseLine(text: string): Line {
  return checkLine(JSON.parse(text) as Line)
}

/** Throws if it is damaged. A kind that a later version adds passes, and is ignored. */
export function parseMessage(text: string): Message {
  const message = JSON.parse(text) as Message
  if (message.kind === 'line') checkLine(message.line)
  const positioned = message.kind === 'line' || message.kind === 'applied'
  if (positioned && !Number.isInteger(message.position.counter)) {
    throw new Error('a message is damaged')
  }
  return message
}
