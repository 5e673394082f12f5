"""Onset that is seen only at visits: one transition, or illness and death."""
